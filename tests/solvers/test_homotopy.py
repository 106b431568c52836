import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import lars_path

import jaxreg
from benchmarks import soak
from tests.datasets import TALL, WIDE, load_arrays, simulate, standardized

VERY_WIDE = (24, 400)
SEVERAL_STRETCHES = (1000, 600)


def worst_violation(X, y, fit, factor, lower, upper):
    """The distance to the result of one proximal step, which is 0 only at a solution."""
    A, b, scale = standardized(X, y)
    coef = np.asarray(fit.coef) * scale
    moved = coef + (b - coef @ A.T) @ A
    shrunk = np.sign(moved) * np.maximum(np.abs(moved) - np.outer(fit.param, factor), 0)
    return np.abs(np.clip(shrunk, lower * scale, upper * scale) - coef).max() / np.sqrt(b @ b)


def hard_options(rng, p):
    factor = rng.choice([0, 0.5, 1, 3, np.inf], p, p=[2 / p, 0.2, 0.6 - 2 / p, 0.1, 0.1])
    lower = rng.choice([-np.inf, -0.3, -0.02, 0], p)
    return factor, lower, rng.choice([np.inf, 0.3, 0.02, 0], p)


def constrained(X, y, lams, factor, lower, upper):
    options = {"penalty_factor": factor, "lower": lower, "upper": upper}
    return jaxreg.lasso(X, y, lams, solver="homotopy", **options)


@pytest.mark.parametrize("name", ["diabetes", "prostate", "spam", "hitters", "mtcars"])
def test_path_matches_lars_path(name):
    X, y = load_arrays(name)
    A, b, scale = standardized(X, y)
    knots, _, coefs = lars_path(A * len(X) ** 0.5, b * len(X) ** 0.5, method="lasso")
    fit = jaxreg.lasso(X, y)
    expected = np.transpose([np.interp(-fit.param, -knots, coef) for coef in coefs])
    assert_allclose(np.asarray(fit.coef) * scale, expected, atol=1e-8 * np.abs(coefs).max())
    assert_allclose(fit.param[0], knots[0])
    assert fit.gap.max() < 1e-11


@pytest.mark.slow
@pytest.mark.parametrize("shape", [TALL, WIDE, VERY_WIDE])
@pytest.mark.parametrize("design", ["correlated", "tied"])
def test_free_excluded_and_bounded_columns_are_optimal(shape, design):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X, y = simulate(shape, seed, rho=0.8)
        if design == "tied":
            X, y = np.sign(X)[:, rng.integers(shape[1], size=shape[1])], np.round(y)
        lams = rng.permutation(np.geomspace(3, 1e-3, 30))
        options = hard_options(rng, shape[1])
        fit = constrained(X, y, lams, *options)
        assert fit.converged.all(), seed
        assert worst_violation(X, y, fit, *options) < 1e-9, seed


@pytest.mark.slow
def test_many_free_columns_enter_over_several_rounds():
    X, y = simulate(VERY_WIDE)
    p = X.shape[1]
    options = np.where(np.arange(p) % 20, 1.0, 0), np.full(p, -np.inf), np.full(p, np.inf)
    fit = constrained(X, y, np.geomspace(3, 1e-3, 30), *options)
    assert fit.converged.all()
    assert worst_violation(X, y, fit, *options) < 1e-9


@pytest.mark.slow
def test_a_long_path_does_not_drift():
    X, y = simulate(SEVERAL_STRETCHES, rho=0.9)
    fit = jaxreg.lasso(X, y)
    assert fit.n_iter[-1] > 500
    assert worst_violation(X, y, fit, np.ones(X.shape[1]), -np.inf, np.inf) < 1e-11


def test_working_set_reports_the_rss_and_the_gap_of_the_whole_problem():
    X, y = simulate(VERY_WIDE)
    fit = jaxreg.lasso(X, y)
    assert_allclose(fit.rss, ((y - np.asarray(fit.predict(X))) ** 2).sum(1))
    assert worst_violation(X, y, fit, np.ones(X.shape[1]), -np.inf, np.inf) < 1e-12
    assert fit.df[0] == 0
    assert fit.gap.max() < 1e-12


@pytest.mark.slow
def test_a_path_cut_short_is_flagged_and_an_eager_call_hands_over():
    X, y = simulate(WIDE)

    def cut_short(X):
        return jaxreg.lasso(X, y, solver="homotopy", max_iter=15)

    traced, whole = jax.jit(cut_short)(X), jaxreg.lasso(X, y)
    right = np.isclose(traced.coef, whole.coef, atol=1e-9).all(1)
    assert traced.converged.tolist() == right.tolist()
    assert not right.all()
    with pytest.warns(jaxreg.ConvergenceWarning):
        assert cut_short(X).converged.sum() > right.sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed",
    [3380, 11180, 5383, 13998, 28985],
    ids=["worn tableau", "worn on low rank", "jump at one lam", "pivot on round-off", "last step"],
)
def test_wide_knots_recover_from_nearly_dependent_columns(seed):
    batch = soak.batch_of([seed], "float64")
    fit = jaxreg.lar(batch.X[0], batch.y[0], weights=batch.weights[0], variant="lasso")
    assert fit.converged.all()
    assert soak.gaps_of("lar:lasso", batch, jax.tree.map(lambda a: a[None], fit)).max() < 1e-8
