import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog, nnls
from sklearn.linear_model import lars_path

import jaxreg
from tests.datasets import TALL, WIDE, load_arrays, simulate, standardized

pytestmark = pytest.mark.slow

VERY_WIDE = (24, 400)


def knots_of(fit):
    return int(fit.n_iter[-1]) + 1


def stagewise_by_nnls(A, b):
    """ESL Algorithm 3.2b, to 40 knots: each direction is a non-negative least-squares fit."""
    path = [np.zeros(A.shape[1])]
    while True:
        residual = b - A @ path[-1]
        c = A.T @ residual
        lam = np.abs(c).max()
        if lam < 1e-11 or len(path) == 40:
            return np.array(path)
        tied = np.abs(c) > lam * (1 - 1e-7)
        direction = np.zeros_like(c)
        direction[tied] = nnls(A[:, tied] * np.sign(c[tied]), residual)[0] * np.sign(c[tied])
        a = A.T @ (A @ direction)
        with np.errstate(divide="ignore", invalid="ignore"):
            meets = np.r_[(lam - c) / (lam - a), (lam + c) / (lam + a)]
        meets = meets[np.r_[~tied | (c < 0), ~tied | (c > 0)] & np.tile(direction == 0, 2)]
        path.append(path[-1] + direction * min([1, *meets[meets > 0]]))


@pytest.mark.parametrize("name", ["diabetes", "prostate", "spam", "hitters", "mtcars"])
def test_lasso_variant_has_the_knots_of_lars_path(name):
    X, y = load_arrays(name)
    A, b, scale = standardized(X, y)
    lams, _, coefs = lars_path(A * len(X) ** 0.5, b * len(X) ** 0.5, method="lasso")
    fit = jaxreg.lar(X, y, variant="lasso")
    assert knots_of(fit) == len(lams)
    assert_allclose(fit.details["lam"][: len(lams)], lams, atol=1e-9 * lams[0])
    assert_allclose(
        (np.asarray(fit.coef) * scale)[: len(lams)], coefs.T, atol=1e-8 * np.abs(coefs).max()
    )
    assert (fit.coef[len(lams) :] == fit.coef[-1:]).all()


def test_diabetes_has_the_published_paths():
    X, y = load_arrays("diabetes")
    path = jaxreg.lar(X, y)
    order = np.argsort((np.asarray(path.coef) == 0).sum(0)) + 1
    assert order.tolist() == [3, 9, 4, 7, 2, 10, 5, 8, 6, 1]
    assert knots_of(jaxreg.lar(X, y, variant="lasso")) == 13
    assert_allclose(path.coef[-1], np.linalg.lstsq(np.c_[X, np.ones(len(X))], y)[0][:-1])


@pytest.mark.parametrize("shape", [TALL, VERY_WIDE])
def test_lar_keeps_its_active_correlations_tied(shape):
    for seed in range(5):
        X, y = simulate(shape, seed, rho=0.8)
        A, b, scale = standardized(X, y)
        fit = jaxreg.lar(X, y)
        coef, lams = np.asarray(np.asarray(fit.coef) * scale), np.asarray(fit.details["lam"])
        size = np.abs((b - coef @ A.T) @ A)
        assert_allclose(size.max(1), lams, atol=1e-10)
        assert_allclose((size - lams[:, None])[coef != 0], 0, atol=1e-10)
        assert_allclose(fit.df, np.minimum(fit.param, min(shape[0] - 1, shape[1])))
        assert lams[-1] == 0


@pytest.mark.parametrize("shape", [TALL, VERY_WIDE])
def test_stagewise_variant_follows_non_negative_least_squares(shape):
    for seed in range(5):
        X, y = simulate(shape, seed, rho=0.85, noise=3)
        A, b, scale = standardized(X, y)
        expected = stagewise_by_nnls(A, b)
        fit = jaxreg.lar(X, y, variant="stagewise", max_steps=400)
        assert_allclose((np.asarray(fit.coef) * scale)[: len(expected)], expected, atol=1e-7)
        arc_length = np.abs(np.diff(expected, axis=0)).sum()
        assert_allclose(fit.details["arc_length"][len(expected) - 1], arc_length)


@pytest.mark.parametrize("shape", [WIDE, VERY_WIDE])
def test_wide_path_ends_at_the_least_l1_interpolant(shape):
    for seed in range(5):
        X, y = simulate(shape, seed)
        A, b, scale = standardized(X, y)
        least = linprog(np.ones(2 * shape[1]), A_eq=np.c_[A, -A], b_eq=b).fun
        fit = jaxreg.lasso_by_fraction(X, y, [0.25, 0.5, 1])
        assert_allclose(
            np.abs(np.asarray(fit.coef) * scale).sum(1), np.array([0.25, 0.5, 1]) * least
        )
        assert_allclose(fit[-1].predict(X), y, atol=1e-8)


def test_fractional_steps_interpolate():
    X, y = simulate()
    knots, fit = jaxreg.lar(X, y).coef, jaxreg.lar(X, y, [2.25, 0, 99])
    assert_allclose(fit.coef, [0.75 * knots[2] + 0.25 * knots[3], knots[0], knots[-1]])


def test_bound_form_solves_the_penalised_form_at_its_lam():
    X, y = simulate()
    A, b, scale = standardized(X, y)
    fit = jaxreg.lasso_by_bound(X, y, [0.5, 2.5, np.inf])
    coef, lams = np.asarray(np.asarray(fit.coef) * scale), np.asarray(fit.details["lam"])
    correlation = (b - coef @ A.T) @ A
    assert_allclose(np.abs(coef[:2]).sum(1), [0.5, 2.5])
    assert_allclose(np.abs(correlation).max(1), lams, atol=1e-12)
    assert_allclose((correlation * coef).sum(1), lams * np.abs(coef).sum(1), atol=1e-12)
    assert lams[2] == 0
    assert fit.gap.max() < 1e-12


def test_a_path_cut_short_says_so():
    X, y = simulate()
    with pytest.warns(jaxreg.ConvergenceWarning, match="max_steps"):
        fit = jaxreg.lar(X, y, max_steps=3)
    assert fit.converged.tolist() == [True, True, True, False]


def test_an_unknown_variant_is_refused():
    with pytest.raises(ValueError, match="variant must be one of"):
        jaxreg.lar(*simulate(), variant="lars")


def test_a_fraction_of_a_norm_that_float32_cannot_resolve_is_flagged():
    X, y = simulate(WIDE, seed=1)
    weights = np.geomspace(1, 1e6, len(y))

    def fit(dtype, weights):
        fractions = np.array([0, 0.3], dtype)
        return jaxreg.lasso_by_fraction(
            X.astype(dtype), y.astype(dtype), fractions, weights=weights
        )

    with pytest.warns(jaxreg.ConvergenceWarning, match="float64"):
        assert fit(np.float32, weights).converged.tolist() == [True, False]
    assert fit(np.float64, weights).converged.all()
    assert fit(np.float32, np.ones_like(y)).converged.all()
