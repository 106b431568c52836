"""Signals that cross-products cannot see are found, or the fit says that they were not."""

import functools
import warnings
from fractions import Fraction

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxreg
from tests.contract.harness import quick_jit
from tests.nist import NAMES, correct_digits, load_nist

pytestmark = pytest.mark.slow

_rng = np.random.default_rng(0)
a, e, z = _rng.normal(size=(3, 200))
YEARS = _rng.integers(2000, 2021, 200).astype(float)


def designs(dtype):
    """Name, X and y, in one shape."""
    gaps = (1e-4, 3e-3) if dtype == "float32" else (1e-9, 1e-6)
    shift = 0 if dtype == "float32" else 2e7
    cases = {f"twins {gap}": (np.column_stack([a, a + gap * e]), e + 0.1 * z) for gap in gaps}
    cases["years"] = np.column_stack([YEARS + shift, (YEARS + shift) ** 2]), (YEARS - 2010) ** 2 + z
    cases["duplicates"] = np.column_stack([a, a]), a + z
    return [(name, X.astype(dtype), y.astype(dtype)) for name, (X, y) in cases.items()]


def rss_of(X, y, coef):
    X = X.astype(float) - X[0]
    return len(y) * np.var(y - X @ np.asarray(coef, float))


def least_rss(X, y):
    A = X.astype(float) - X[0]
    A = (A - A.mean(0)) / A.std(0)
    return rss_of(A, y, np.linalg.lstsq(A, y - y.mean(dtype=float), rcond=1e-13)[0])


def last(fit):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[-1] if fit.shape else np.asarray(leaf), fit)


def unpenalised(method, **options):
    return functools.partial(method, lam=0.0, **options)


def thorough(name, method):
    return pytest.param(method, id=name, marks=pytest.mark.thorough)


SUBSETS = [
    pytest.param(functools.partial(jaxreg.best_subset, size=2), id="best"),
    pytest.param(jaxreg.forward_stepwise, id="forward"),
    pytest.param(jaxreg.backward_stepwise, id="backward"),
    pytest.param(functools.partial(jaxreg.stepwise, start="full"), id="two-way"),
]
OTHERS = [
    pytest.param(jaxreg.lar, id="lar"),
    pytest.param(unpenalised(jaxreg.lasso), id="lasso"),
    thorough("by fraction", functools.partial(jaxreg.lasso_by_fraction, s=1.0)),
    thorough("elastic net", unpenalised(jaxreg.elastic_net)),
    thorough("adaptive", unpenalised(jaxreg.adaptive_lasso)),
    thorough("relaxed", unpenalised(jaxreg.relaxed_lasso)),
    thorough("group", unpenalised(jaxreg.group_lasso, groups=[0, 1])),
    thorough("scad", unpenalised(jaxreg.scad)),
    thorough("fused", unpenalised(jaxreg.fused_lasso)),
    thorough("dantzig", unpenalised(jaxreg.dantzig)),
    # With so wide a δ this is least squares, by the route of the other losses.
    thorough("huber", unpenalised(jaxreg.penalized, loss="huber", delta=1e3)),
]
both_precisions = pytest.mark.parametrize("dtype", ["float32", "float64"])


@both_precisions
@pytest.mark.parametrize("method", SUBSETS + OTHERS)
def test_a_direct_call_reaches_least_squares_and_reports_its_rss(method, dtype):
    for name, X, y in designs(dtype):
        with jax.enable_x64(dtype == "float64"):
            fit = last(method(X, y))
        assert fit.coef.dtype == dtype
        rss, least = rss_of(X, y, fit.coef), least_rss(X, y)
        # An iterative solver may stop anywhere within its tolerance, a share of the null RSS.
        promised = 1e-4 * rss_of(X, y, [0, 0]) if dtype == "float32" else 0
        assert rss - least <= max(2e-3 * least, promised), name
        assert_allclose(fit.rss, rss, rtol=5e-3, err_msg=name)


@both_precisions
@pytest.mark.parametrize("method", SUBSETS)
def test_subsets_reach_it_in_a_compiled_batch(method, dtype):
    _, X, y = zip(*designs(dtype), strict=True)
    with jax.enable_x64(dtype == "float64"):
        fits = quick_jit(jax.vmap(method))(np.stack(X), np.stack(y))
        fits = [last(fit) for fit in fits]
    assert all(fit.converged for fit in fits)
    assert [int(fit.df) for fit in fits] == [2, 2, 2, 1]
    assert_allclose([fit.rss for fit in fits], list(map(least_rss, X, y)), rtol=5e-3)


@both_precisions
@pytest.mark.parametrize("method", OTHERS)
def test_under_jit_a_solved_model_is_right_and_duplicates_raise_no_alarm(method, dtype):
    compiled, tol = quick_jit(method), 1e-4 if dtype == "float32" else 1e-8
    for name, X, y in designs(dtype):
        with jax.enable_x64(dtype == "float64"):
            fit = last(compiled(X, y))
        excess = (rss_of(X, y, fit.coef) - least_rss(X, y)) / rss_of(X, y, [0, 0])
        assert excess <= 2 * tol or fit.status == jaxreg.Status.MAX_ITER, name
        rss = rss_of(X, y, fit.coef)
        if not fit.converged and "loss" in getattr(method, "keywords", ()):
            # Other losses iterate on the intercept too, so an unsolved one is not the best.
            rss = np.sum((y - X.astype(float) @ fit.coef.astype(float) - fit.intercept) ** 2)
        assert_allclose(fit.rss, rss, rtol=5e-3, err_msg=name)
    assert fit.converged


def test_forward_selection_on_wide_rows_finds_a_difference_of_twins():
    X = np.random.default_rng(1).normal(size=(20, 48)).astype(np.float32)
    X[:, 1] = X[:, 0] + np.float32(1e-4) * X[:, 47]
    y, X[:, 47] = X[:, 47].copy(), 0
    fit = jaxreg.forward_stepwise(X, y, 2, force=[0])
    assert np.flatnonzero(fit.coef).tolist() == [0, 1]
    assert fit.rss < 1e-3


def test_a_subset_on_twins_has_the_derivative_of_least_squares():
    _, X, y = designs("float64")[1]
    slope = jax.grad(lambda y: jaxreg.best_subset(X, y, 2).coef[1])(y)
    assert_allclose(slope, np.linalg.pinv(X - X.mean(0))[1], rtol=1e-4)


def test_an_rss_far_below_the_variance_of_y_keeps_its_digits():
    X, y = np.column_stack([a, e]).astype(np.float32), (a + e + 1e-4 * z).astype(np.float32)
    fit = jaxreg.lasso(X, y, 0.0)
    assert_allclose(fit.rss, rss_of(X, y, fit.coef), rtol=1e-3)


@pytest.mark.thorough
def test_cross_validation_refits_the_folds_that_round_off_defeats():
    _, X, y = designs("float32")[0]
    with warnings.catch_warnings(action="error"):
        cv = jaxreg.cross_validate(jaxreg.lasso, X, y, [0.1, 0.0], folds=3)
    assert cv.best.param == 0
    assert cv.mean[1] < 0.02


def exact_least_squares(X, y, intercept):
    """The solution for the data as stored, by Gaussian elimination on fractions."""
    rows = [
        [Fraction(1)] * intercept + [*map(Fraction, row), Fraction(v)]
        for row, v in zip(X, y, strict=True)
    ]
    size = len(rows[0]) - 1
    system = [[sum(row[i] * row[j] for row in rows) for j in range(size + 1)] for i in range(size)]
    for i in range(size):
        system[i] = [value / system[i][i] for value in system[i]]
        for k in set(range(size)) - {i}:
            system[k] = [u - system[k][i] * v for u, v in zip(system[k], system[i], strict=True)]
    return np.array([float(row[-1]) for row in system])


@pytest.mark.parametrize(
    "name",
    NAMES,
)
def test_ols_has_the_digits_that_the_stored_nist_data_allows(name):
    X, y, intercept, certified, _ = load_nist(name)
    fit = jaxreg.ols(X, y, intercept=intercept)
    found = np.append(fit.intercept, fit.coef)[1 - intercept :]
    exact = exact_least_squares(X, y, intercept)
    assert correct_digits(found, exact) >= 11.5
    assert correct_digits(found, certified) >= min(correct_digits(exact, certified) - 0.05, 11.5)


@both_precisions
@pytest.mark.parametrize("sort", [False, True], ids=["shuffled", "sorted"])
def test_a_full_set_of_dummies_on_many_rows_stays_dependent(dtype, sort):
    rng = np.random.default_rng(0)
    levels = rng.integers(5, size=16_000)
    X = np.column_stack(
        [rng.normal(size=(16_000, 3)), np.eye(5)[np.sort(levels) if sort else levels]]
    )
    X, y = X.astype(dtype), (X[:, 0] + X[:, 3] + rng.normal(size=16_000)).astype(dtype)
    small = jaxreg.compress(X, y)
    assert jaxreg.ols(X, y).df == jaxreg.ols(small.X, small.y, weights=small.weights).df == 7
    assert jaxreg.forward_stepwise(X, y).df[-1] == 7
    assert quick_jit(lambda X, y: jaxreg.lasso(X, y, np.array([0.1, 1e-5, 0])))(
        X, y
    ).converged.all()


def test_a_weak_direction_among_exact_dependences_is_not_waved_through():
    rng = np.random.default_rng(0)
    a, e, z = rng.normal(size=(3, 16_000))
    dummies = np.eye(5)[rng.integers(5, size=16_000)]
    for third in z, e:
        X, y = (
            np.column_stack([a, a + 1e-4 * e, third, dummies]).astype("f"),
            (e + 0.1 * z).astype("f"),
        )
        fit = jaxreg.forward_stepwise(X, y, 2, force=[0, 1])
        assert fit.rss / 16_000 < 0.011
