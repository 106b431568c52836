"""Ridge's routes for one penalty and for many outputs, and its groups."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxreg
from jaxreg.core import prepare_rows
from jaxreg.inputs import Data
from jaxreg.solvers.spectral.many_outputs import error_by_patterns
from jaxreg.solvers.spectral.spectrum import ridge_spectrum
from tests.contract.harness import quick_jit
from tests.datasets import TALL, WIDE, simulate, standardized

slow = pytest.mark.slow


def heads(shape):
    """Ordinary features, dead and repeated ones, a repeated row, and wild units; with each λ."""
    X, y = simulate(shape)
    dead, repeated = X.copy(), X.copy()
    dead[:, 1], dead[:, 4], repeated[1] = 0, X[:, 0] - X[:, 2], X[0]
    designs = [X, dead, repeated, X * np.geomspace(1e-2, 1e2, shape[1])]
    cases = [(design, lam) for design in designs for lam in (3.0, 1e-6, 0.0)]
    return np.stack([c[0] for c in cases]), np.c_[y, y[::-1]], np.array([c[1] for c in cases])


def score(fit):
    weights = np.cos(np.arange(fit.coef.size, dtype=fit.coef.dtype)).reshape(fit.coef.shape)
    return (fit.coef * weights).sum() + fit.intercept.sum() + fit.rss / 40 + fit.df


@pytest.mark.parametrize("shape", [TALL, WIDE])
@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=slow)])
def test_a_batch_of_heads_is_right_at_any_rank(shape, dtype):
    designs, Y, lams = heads(shape)
    batch = quick_jit(
        jax.vmap(lambda X, lam: jaxreg.ridge(X, Y.astype(dtype), lam, standardize=False))
    )
    fits = jax.device_get(batch(designs.astype(dtype), lams.astype(dtype)))
    assert not fits.status.any()
    for X, lam, coef, df in zip(designs, lams, fits.coef, fits.df, strict=True):
        A, b, _ = standardized(X, Y, standardize=False)
        U, d, V = np.linalg.svd(A, full_matrices=False)
        gains = np.where(d > 1e-10 * d[0], d / (d**2 + lam / len(X) + 1e-300), 0)
        expected, tolerance = V.T * gains @ U.T @ b, 1e-9 if dtype == "float64" else 2e-4
        assert_allclose(coef, expected, atol=tolerance * np.abs(expected).max())
        assert_allclose(df, 2 * gains @ d, rtol=tolerance)


@slow
@pytest.mark.parametrize("shape", [TALL, WIDE])
def test_a_head_has_first_and_second_derivatives_at_any_rank(shape):
    designs, Y, lams = heads(shape)
    rng = np.random.default_rng(0)
    # Mixing the columns keeps the rank, without which λ = 0 has no derivative.
    mixing, change = rng.normal(size=(shape[1],) * 2) / 10, rng.normal(size=Y.shape)
    weights, moves = rng.uniform(0.5, 2, (2, shape[0]))

    def moved(t, X, lam):
        scale = jnp.abs(X).max(0)[None]
        X = X + t * (X / jnp.where(scale > 0, scale, 1)) @ mixing * scale
        options = {"weights": weights + t * moves, "standardize": False}
        return score(jaxreg.ridge(X, Y + t * change, lam * (1 + t), **options))

    @quick_jit
    @functools.partial(jax.vmap, in_axes=(None, 0, 0))
    def derivatives(t, X, lam):
        return jax.jvp(lambda t: jax.value_and_grad(moved)(t, X, lam), (t,), (1.0,))

    behind, here, ahead = (np.array(derivatives(t, designs, lams)) for t in (-1e-4, 0.0, 1e-4))
    first, second = (ahead[0] - behind[0]) / 2e-4
    assert_allclose([here[0, 1], here[1, 0]], [first, first], rtol=1e-5, atol=1e-5)
    # At a tiny λ, the gradients that are differenced have lost half of their digits.
    assert_allclose(here[1, 1, lams != 1e-6], second[lams != 1e-6], rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=slow)])
def test_a_few_patterns_give_the_errors_of_many_outputs(dtype):
    rng = np.random.default_rng(0)
    X = rng.standard_t(5, size=(300, 8)) * np.geomspace(0.3, 3, 8)
    Y = X @ rng.normal(size=(8, 5)) + rng.normal(size=(300, 5)) * np.geomspace(1e-2, 1e2, 5)
    weights, lams = rng.choice([0, 0.5, 1, 3], 300), np.geomspace(1e6, 1e-3, 40)
    weights[0] = 1

    @functools.partial(quick_jit, static_argnums=1)
    def by_patterns(data, room):
        problem = prepare_rows(data, True, False)[0]
        lam, share = lams[:, None].astype(dtype) / problem.n, jnp.minimum(problem.w, 1 / problem.n)
        return error_by_patterns(
            problem, ridge_spectrum(problem, even=True), lam, share, True, room
        )

    data = Data(*(a.astype(dtype) for a in (X, Y, weights)))
    errors, enough = by_patterns(data, 30)
    assert enough
    assert_allclose(
        errors, left_out_errors(X, Y, lams, weights), 1e-9 if dtype == "float64" else 1e-4
    )
    data.X[0] *= 1e3
    assert not by_patterns(data, 30)[1]


def left_out_errors(X, Y, lams, weights):
    """From the hat matrix of each λ."""
    Z, errors = np.c_[np.ones(len(X)), X], []
    for lam in lams:
        solved = np.linalg.solve(Z.T * weights @ Z + np.diag([0] + [lam] * X.shape[1]), Z.T)
        slack = 1 - np.minimum(weights, 1) * (Z * solved.T).sum(1)
        residuals = (Y - Z @ (solved * weights @ Y)) / slack[:, None]
        errors.append(np.average(residuals**2, 0, weights))
    return np.array(errors)


@slow
def test_many_outputs_have_a_derivative_and_fall_back_at_high_leverage(monkeypatch):
    monkeypatch.setattr("jaxreg.solvers.spectral.many_outputs._WORTH_PATTERNS", 0)
    rng = np.random.default_rng(0)
    X, lams, ones = rng.normal(size=(300, 8)), np.geomspace(1e6, 1e-3, 30), np.ones(300)
    Y = X @ rng.normal(size=(8, 24)) + rng.normal(size=(300, 24))

    @quick_jit
    def with_slope(X, Y):
        def errors(scale):
            return jaxreg.ridge_loo(X, Y, scale * lams, standardize=False, per_output=True)

        return jax.jvp(errors, (1.0,), (1.0,))

    for outlier in 1, 100:
        X[0] *= outlier
        errors, slope = (np.asarray(part)[:, :3] for part in with_slope(X, Y))
        below, at, above = (
            left_out_errors(X, Y[:, :3], lams * s, ones) for s in (0.9999, 1, 1.0001)
        )
        assert_allclose(errors, at, rtol=1e-9)
        assert_allclose(slope, (above - below) / 2e-4, rtol=1e-5, atol=1e-6)


def test_groups_share_a_penalty_factor():
    X, y = simulate()
    frame, labels = pd.DataFrame(X, columns=list("abcdefgh")), list("zzyxxxzy")
    by_column = np.array([5, 5, 0, np.inf, np.inf, np.inf, 5, 0])
    expected = jaxreg.ridge(X, y, 2.0, penalty_factor=by_column).coef
    for groups, factor in [
        (labels, [np.inf, 0, 5]),
        (labels, pd.Series({"z": 5, "x": np.inf, "y": 0})),
        ({"one": list("abg"), "two": list("def"), "three": list("ch")}, [5, np.inf, 0]),
    ]:
        fit = jaxreg.ridge(frame, y, 2.0, groups=groups, penalty_factor=factor)
        assert_array_equal(fit.coef, expected)
    with pytest.raises(ValueError, match="one value for each of the 3 groups"):
        jaxreg.ridge(X, y, groups=labels, penalty_factor=by_column)
    with pytest.raises(ValueError, match="must not overlap"):
        jaxreg.ridge(X, y, groups=[range(5), range(4, 8)], penalty_factor=[1, 2])


@slow
def test_what_tune_finds_for_groups_goes_back_into_ridge():
    X, y = simulate()
    groups = np.array([7, 6, 5, 4, 3, 2, 1, 0])
    start = {"penalty_factor": np.linspace(1, 2, 8)}
    tuned = jaxreg.tune(
        jaxreg.ridge, X, y, start, lam=1.0, groups=groups, criterion="loo", rtol=1e-3
    )
    again = jaxreg.ridge(X, y, 1.0, groups=groups, **tuned.params)
    assert_allclose(again.coef, tuned.fit.coef, atol=1e-12)


def test_without_a_penalty_df_is_exactly_the_rank():
    designs = np.random.default_rng(0).normal(size=(20, 30, 6))
    df = jax.vmap(lambda X: jaxreg.ridge(X, X[:, 0] ** 2, 0.0).df)(designs)
    assert df.tolist() == [6] * 20
