import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxreg
from tests.datasets import TALL, WIDE, simulate


@pytest.mark.slow
@pytest.mark.parametrize("shape", [TALL, WIDE])
@pytest.mark.parametrize(("method", "option"), [(jaxreg.scad, "a"), (jaxreg.mcp, "gamma")])
def test_derivatives_in_the_factors_and_the_concavity_match_differences(method, option, shape):
    X, y = simulate(shape)
    rng = np.random.default_rng(1)
    factor, direction = rng.uniform(0.7, 1.3, shape[1]), rng.normal(size=shape[1])

    @jax.jit
    @jax.value_and_grad
    def size(move):
        options = {"penalty_factor": factor + move[0] * direction, option: 3.7 + move[1]}
        return (method(X, y, 0.4, **options).coef ** 2).sum()

    differences = [(size(step)[0] - size(-step)[0]) / 2e-5 for step in 1e-5 * np.eye(2)]
    # With no coefficient on the concave piece, one derivative is zero and its difference round-off.
    assert_allclose(size(np.zeros(2))[1], differences, rtol=1e-6, atol=1e-8)
