import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxreg.core.moments import moments_of
from jaxreg.inputs.data import Data


# Two panels of columns, or a narrow one, and blocks of rows that do not divide evenly.
@pytest.mark.parametrize("shape", [(4001, 200), (8195, 7)])
def test_blocked_moments_and_their_derivative_match_numpy(shape):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(shape[0], shape[1] + 2))
    weights, change = rng.integers(3, size=shape[0]) * 1.0, rng.uniform(size=shape[0])
    shifted = values + 1e6 * np.arange(values.shape[1]) * (np.arange(values.shape[1]) < 3)

    def moments(weights):
        return moments_of(Data(shifted[:, :-2], shifted[:, -2:], weights))

    def covariance(weights):
        return np.cov(values.T, aweights=weights, bias=True)

    found, slope = jax.jit(lambda w, dw: jax.jvp(moments, (w,), (dw,)))(weights, change)
    assert_allclose(found.covariance, covariance(weights), atol=1e-9)
    assert_allclose(found.origin + found.mean, np.average(shifted, 0, weights), 1e-13, 1e-13)
    difference = (covariance(weights + 1e-6 * change) - covariance(weights)) / 1e-6
    assert_allclose(slope.covariance, difference, atol=1e-7)
