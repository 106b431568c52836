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


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 1e-5)])
def test_blocks_may_differ_in_their_means_or_have_no_weight(dtype, tolerance):
    rows = np.arange(20_000)
    noise = np.random.default_rng(0).normal(size=len(rows))
    values = np.column_stack([rows, rows > 15_000, 0 * rows + 0.1, noise]).astype(dtype)
    weights = (rows >= 6000).astype(dtype)
    expected = np.cov(values[6000:].T.astype(float), bias=True)
    values[:6000] = 1e15
    found = jax.jit(moments_of)(Data(values[:, :3], values[:, 3], weights)).covariance
    assert not np.asarray(found)[2].any()
    spread = np.sqrt(np.diag(expected) + (np.arange(4) == 2))
    assert_allclose((np.asarray(found) - expected) / np.outer(spread, spread), 0, atol=tolerance)
