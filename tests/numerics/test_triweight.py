import numpy as np
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import cumulative_trapezoid

from jaxsurv.numerics.triweight import triweight


def test_it_is_the_beta_distribution_of_variance_one(x64):
    z, law = np.linspace(-4, 4, 8001), stats.beta(4, 4, loc=-3, scale=6)
    ramp = triweight(z)
    assert_allclose(law.var(), 1)
    assert_allclose(ramp.cdf, law.cdf(z), atol=1e-14)
    assert_allclose(ramp.pdf, law.pdf(z), atol=1e-14)
    integral = cumulative_trapezoid(law.cdf(z), z, initial=0)
    assert_allclose(z * ramp.cdf + ramp.excess, integral, atol=1e-6)
