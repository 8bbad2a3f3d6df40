import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import cumulative_trapezoid

from jaxsurv.numerics.kernels import cdf_and_pdf, triweight

pytestmark = pytest.mark.usefixtures("x64")

GRID = np.concatenate([np.linspace(-40, 40, 16001), [-np.inf, -1e200, 1e200, np.inf]])


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-14), (np.float32, 3e-7)])
def test_values_match_scipy(dtype, error):
    with np.errstate(over="ignore"):
        z = GRID.astype(dtype)
        wanted = stats.norm.cdf(z.astype(float)), stats.norm.pdf(z.astype(float))
    cdf, pdf = map(np.asarray, jax.jit(cdf_and_pdf)(z))
    assert cdf.dtype == pdf.dtype == dtype
    np.testing.assert_allclose((cdf, pdf), wanted, rtol=0, atol=error)
    assert ((cdf >= 0) & (cdf <= 1)).all()


def test_three_derivatives_are_exact_at_the_seam_too():
    z = np.array([-9.0, -1.5, 0.0, 0.3, 9.0])
    first = jax.grad(lambda z: cdf_and_pdf(z)[0])
    second = jax.grad(first)
    found = jax.jit(jax.vmap(lambda z: (first(z), second(z), jax.grad(second)(z))))(z)
    np.testing.assert_allclose(
        found, [stats.norm.pdf(z) * h for h in (1, -z, z**2 - 1)], rtol=1e-13
    )


def test_nan_stays_nan():
    assert np.isnan(jax.jit(cdf_and_pdf)(np.nan)).all()


def test_the_triweight_is_the_beta_distribution_of_variance_one():
    z, law = np.linspace(-4, 4, 8001), stats.beta(4, 4, loc=-3, scale=6)
    ramp = triweight(z)
    assert_allclose(law.var(), 1)
    assert_allclose(ramp.cdf, law.cdf(z), atol=1e-14)
    assert_allclose(ramp.pdf, law.pdf(z), atol=1e-14)
    integral = cumulative_trapezoid(law.cdf(z), z, initial=0)
    assert_allclose(z * ramp.cdf + ramp.excess, integral, atol=1e-6)
