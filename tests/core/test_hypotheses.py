import jax
import numpy as np
from numpy.testing import assert_allclose

from jaxsurv.core.hypotheses import null_paths, supremum_test


def test_neither_chunks_nor_padding_change_a_path():
    key = jax.random.key(0)
    wanted = [jax.random.normal(jax.random.fold_in(key, i), (3,)) for i in range(7)]
    for size, chunk in (3, 1), (8, 3):
        found = null_paths(lambda normal: normal[:3], key, 7, size, chunk_size=chunk)
        assert_allclose(found, wanted, rtol=1e-6)


def test_a_p_value_counts_the_observed_path_and_ties_and_does_not_hide_nan():
    observed, null = np.array([[1, -2], [1, 2], [np.nan, 2]]), np.ones((3, 3, 2))
    null[0, 0, 0], null[1, 1, 1] = 2, np.nan
    statistic, p = supremum_test(observed, null)
    assert statistic[0] == 2
    assert_allclose(p, [0.5, np.nan, np.nan])
