import jax
import numpy as np
import pytest
from scipy.stats import norm

from jaxsurv.numerics.normal import cdf_and_pdf

pytestmark = pytest.mark.usefixtures("x64")

GRID = np.concatenate([np.linspace(-40, 40, 16001), [-np.inf, -1e200, 1e200, np.inf]])


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-14), (np.float32, 3e-7)])
def test_values_match_scipy(dtype, error):
    with np.errstate(over="ignore"):
        z = GRID.astype(dtype)
        wanted = norm.cdf(z.astype(float)), norm.pdf(z.astype(float))
    cdf, pdf = map(np.asarray, jax.jit(cdf_and_pdf)(z))
    assert cdf.dtype == pdf.dtype == dtype
    np.testing.assert_allclose((cdf, pdf), wanted, rtol=0, atol=error)
    assert ((cdf >= 0) & (cdf <= 1)).all()


def test_three_derivatives_are_exact_at_the_seam_too():
    z = np.array([-9.0, -1.5, 0.0, 0.3, 9.0])
    first = jax.grad(lambda z: cdf_and_pdf(z)[0])
    second = jax.grad(first)
    found = jax.jit(jax.vmap(lambda z: (first(z), second(z), jax.grad(second)(z))))(z)
    np.testing.assert_allclose(found, [norm.pdf(z) * h for h in (1, -z, z**2 - 1)], rtol=1e-13)


def test_nan_stays_nan():
    assert np.isnan(jax.jit(cdf_and_pdf)(np.nan)).all()
