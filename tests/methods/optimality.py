"""Independent checks, and the few programs and data sets, for the tests of general penalties."""

import functools
import inspect

import jax
import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from tests.contract.harness import quick_jit
from tests.datasets import TALL, WIDE, simulate, standardized

DESIGNS = {"tall": (TALL, 0.5), "correlated": (TALL, 0.99), "wide": (WIDE, 0.5)}
designs = pytest.mark.parametrize("design", DESIGNS)
tall_designs = pytest.mark.parametrize("design", ["tall", "correlated"])


def weighted_data(design):
    """X, y, and weights of which some are zero."""
    shape, rho = DESIGNS[design]
    X, y = simulate(shape, rho=rho)
    return X, y, np.resize([1.0, 2, 0, 1, 1.5], len(y))


@functools.cache
def _program(method, static):
    return quick_jit(functools.partial(method, **dict(static)))


def fit_quickly(method, X, y, lam, **options):
    """The fit in NumPy arrays, from a program that is cheap to compile. Asserts it is solved."""
    static = {k: v for k, v in options.items() if isinstance(v, str | bool) or callable(v)}
    traced = {k: v for k, v in options.items() if k not in static}
    fit = jax.device_get(_program(method, tuple(static.items()))(X, y, lam, **traced))
    assert not fit.status.any(), fit.gap
    return fit


def unit_columns(X, weights):
    """The centred and scaled X, the scales, and the weights over their sum."""
    w = weights / weights.sum()
    scale = standardized(X, X[:, 0], weights)[2]
    return (X - w @ X) / scale, scale, w


def lasso_violation(correlation, coef, threshold):
    """The distance from `correlation` to the subdifferential of Σ threshold·|coef|."""
    on = np.abs(correlation - np.where(coef == 0, 0, threshold) * np.sign(coef))
    return np.where(coef == 0, np.maximum(np.abs(correlation) - threshold, 0), on).max()


def assert_derivatives_match_differences(fit, point):
    """Checks reverse mode, and forward over reverse, of `fit(**point)` in each argument."""

    def score(point):
        model = fit(**point)
        return (
            model.coef**2 * np.cos(np.arange(model.coef.shape[-1]))
        ).sum() + model.intercept.sum()

    program = quick_jit(lambda *pair: jax.jvp(jax.value_and_grad(score), pair[:1], pair[1:]))
    rng, step = np.random.default_rng(0), 1e-5
    for name, value in point.items():
        change = np.asarray(rng.normal(size=np.shape(value)) * np.abs(value).mean())
        direction = {**jax.tree.map(np.zeros_like, point), name: change}
        (_, gradient), (forward, bend) = jax.device_get(program(point, direction))
        ahead, behind = (
            jax.device_get(program({**point, name: np.asarray(value + h * change)}, direction)[0])
            for h in (step, -step)
        )
        first = pytest.approx((ahead[0] - behind[0]) / (2 * step), rel=1e-5)
        assert float(forward) == first, name
        assert np.vdot(gradient[name], change) == first, name
        for other in point:
            second = (ahead[1][other] - behind[1][other]) / (2 * step)
            np.testing.assert_allclose(bend[other], second, atol=1e-5 * np.abs(second).max())


def logistic_peer(alpha, l1_ratio):
    """scikit-learn's logistic regression, solved tightly. From version 1.10, alpha replaces C."""
    named = "alpha" in inspect.signature(LogisticRegression).parameters
    strength = {"alpha": alpha} if named else {"C": 1 / alpha}
    solver = "saga" if l1_ratio else "newton-cholesky"
    return LogisticRegression(
        **strength, l1_ratio=l1_ratio, solver=solver, tol=1e-12, max_iter=10**5
    )
