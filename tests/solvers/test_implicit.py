from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreg
from tests.datasets import TALL, WIDE, simulate
from tests.methods.sparse_oracles import central_difference

LAMS = np.array([0.3, 0.04])


def positive(size):
    return np.random.default_rng(size).uniform(0.5, 1.5, size)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "shape", "arguments"),
    [
        (jaxreg.elastic_net, TALL, {"l1_ratio": 0.6, "upper": 0.4 * positive(8)}),
        (
            partial(jaxreg.group_lasso, groups=np.arange(48) // 4),
            WIDE,
            {"l1_ratio": 0.2, "group_weights": positive(12)},
        ),
    ],
    ids=["elastic_net", "group_lasso"],
)
def test_the_gradient_in_every_argument_matches_differences(method, shape, arguments):
    (X, y), rng = simulate(shape), np.random.default_rng(0)
    point = {"X": X, "y": y, "lam": LAMS, "weights": positive(shape[0]), **arguments}
    point["penalty_factor"] = positive(shape[1])

    @jax.jit
    @jax.value_and_grad
    def summary(point):
        path = method(**point)
        return jnp.sin(path.coef).sum() + (path.intercept + path.df + path.rss).sum()

    gradient = summary(point)[1]
    for name, value in point.items():
        direction = rng.normal(size=np.shape(value))
        expected = central_difference(lambda **p: summary(p)[0], point, {name: direction})
        np.testing.assert_allclose(np.vdot(gradient[name], direction), expected, 1e-5, err_msg=name)


@pytest.mark.slow
def test_second_derivatives_match_differences():
    X, y = simulate()

    def slope(lam):
        def coef(lam):
            return jaxreg.group_lasso(X, y, lam, groups=np.arange(8) // 3).coef

        return jax.jvp(coef, (lam,), (1.0,))[1]

    both = jax.jit(lambda lam: jax.jvp(slope, (lam,), (1.0,)))
    expected = central_difference(lambda lam: both(lam)[0], {"lam": 0.1}, {"lam": 1.0}, 1e-5)
    np.testing.assert_allclose(both(0.1)[1], expected, rtol=1e-5, atol=1e-9)


@pytest.mark.slow
def test_a_bound_of_zero_moves_only_the_coefficients_that_it_holds():
    X, y = simulate(rho=0)

    @jax.jit
    def both(lower):
        return jax.jvp(lambda b: jaxreg.lasso(X, y, 0.3, lower=b).coef, (lower,), (1.0,))

    (coef, slope), step = both(0.0), 1e-6
    assert set(np.asarray(slope)[coef == 0].round(9)) == {0, 1}
    np.testing.assert_allclose(slope, (coef - both(-step)[0]) / step, atol=1e-6)
