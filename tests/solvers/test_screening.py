"""Solvers that read only some of the columns meet the conditions on all of them."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxreg
from benchmarks import soak
from jaxreg.methods.penalized import routes
from jaxreg.solvers import screened
from jaxreg.solvers.tableau import Deferred, Tableau
from tests.datasets import simulate

X, y = simulate((16, 1024))
Z = (X - X.mean(0)) / X.std(0)


@pytest.fixture
def traced_routes(monkeypatch):
    seen = []
    for module, name in (screened, "continued"), (screened, "follow"), (routes, "solve_path"):
        solve = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, f=solve: seen.append(f.__name__) or f(*a))
    return seen


def assert_df_is_the_trace(fit, columns, curvature_of):
    """`columns` are standardised and weighted. `curvature_of` takes a model's index and support."""
    for k in range(1, len(fit), 3):
        support = np.asarray(fit.coef[k]) != 0
        gram = columns[:, support].T @ columns[:, support]
        trace = np.trace(np.linalg.solve(gram + curvature_of(k, support), gram))
        # The floor of 4e-10 on curvature shows where the support fills the rows.
        assert_allclose(fit.df[k], trace, rtol=1e-5 if support.sum() > 8 else 1e-8)


def assert_elastic_net_is_optimal(fit, l1_ratio):
    coef, lam = np.asarray(fit.coef) * X.std(0), np.asarray(fit.param)[:, None]
    residual = y - y.mean() - coef @ Z.T
    pull = (residual @ Z / len(y) / lam - (1 - l1_ratio) * coef) / l1_ratio
    assert np.where(coef != 0, abs(pull - np.sign(coef)), abs(pull) - 1).max() < 1e-6
    assert_allclose(fit.rss, (residual**2).sum(1), rtol=1e-8)


@pytest.mark.slow
def test_a_wide_path_is_screened_unless_its_support_outgrows_the_slots(traced_routes):
    lams = np.random.default_rng(0).permutation(np.geomspace(4, 0.01, 20))
    for grid in lams, lams / 300:
        fit = jaxreg.elastic_net(X, y, grid, l1_ratio=0.6)
        assert_elastic_net_is_optimal(fit, 0.6)
        assert_df_is_the_trace(fit, Z / 4, lambda k, s, lam=grid: 0.4 * lam[k] * np.eye(s.sum()))
    assert traced_routes == ["continued"]
    # Equal columns enter together.
    copies = np.tile(X[:, :2], 512)
    crowded = jaxreg.elastic_net(copies, y, lams, l1_ratio=0.6)
    assert traced_routes == ["continued", "solve_path"]
    assert crowded.converged.all()
    assert_allclose(crowded.coef, np.tile(crowded.coef[:, :2], 512), atol=1e-9)
    assert np.count_nonzero(crowded.coef, axis=1).max() >= 512


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "route"),
    [("auto", "continued"), pytest.param("cd", "follow", marks=pytest.mark.thorough)],
)
def test_screening_keeps_scattered_and_uneven_groups_whole(traced_routes, solver, route):
    rng = np.random.default_rng(0)
    groups = rng.permutation(np.repeat(np.arange(384), np.tile([1, 3, 4], 128)))
    member = groups[:, None] == groups
    for weights in np.ones(16), np.arange(16.0) % 4:
        fit = jaxreg.group_lasso(X, y, groups=groups, weights=weights, solver=solver)
        shares = weights / weights.sum()
        A, b = (np.sqrt(shares) * (values - shares @ values).T for values in (X, y))
        scale = np.linalg.norm(A, axis=1)
        A, coef = A.T / scale, np.asarray(fit.coef) * scale
        radius, norms = np.outer(fit.param, np.sqrt(member.sum(0))), np.sqrt(coef**2 @ member)
        pull = (b - coef @ A.T) @ A / radius
        assert np.sqrt(pull**2 @ member).max() < 1 + 1e-6
        assert_allclose(pull * norms, coef, atol=1e-6)

        def curvature(k, s, pull=pull, radius=radius, norms=norms):
            across = np.eye(s.sum()) - member[np.ix_(s, s)] * np.outer(pull[k, s], pull[k, s])
            return across * radius[k, s] / norms[k, s]

        assert_df_is_the_trace(fit, A, curvature)
    assert traced_routes == [route]


@pytest.mark.slow
def test_a_likelihood_finds_a_column_that_matters_only_beside_another():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(700, 100))
    A[:, 1] = A[:, 0] + A[:, 1] / 8
    A = (A - A.mean(0)) / A.std(0)
    counts = rng.poisson(np.exp(4 * (A[:, 0] - A[:, 1]) + A[:, 2] / 2))
    lams = np.geomspace(0.5, 1e-3, 8)
    fit = jaxreg.lasso(A, counts, lams, loss="poisson")
    coef = np.asarray(fit.coef)
    pull = (counts - np.exp(coef @ A.T + np.asarray(fit.intercept)[:, None])) @ A / 700
    pull /= lams[:, None]
    assert np.where(coef != 0, abs(pull - np.sign(coef)), abs(pull) - 1).max() < 1e-5
    assert coef[-1, 0] > 3 > -3 > coef[-1, 1]


@pytest.mark.thorough
def test_a_likelihood_on_nearly_collinear_columns_needs_no_fallback():
    batch = soak.batch_of([7, 14, 21], "float64", "logistic:large")
    fits = soak.fits_of("logistic:large", batch)
    assert fits.converged.all()
    assert soak.faults_of("logistic:large", batch, fits)[0].max() < soak.LIMITS["float64"]


def test_a_tableau_holds_the_inverse_on_whatever_it_is_moved_to():
    rng, move = np.random.default_rng(0), jax.jit(Tableau.moved_to)
    root = rng.normal(size=(60, 30))
    gram = root.T @ root
    tableau = Tableau(gram, np.zeros(30, bool))
    for wanted in rng.random((5, 30)) < 0.6:
        tableau, block = move(tableau, wanted), np.ix_(wanted, wanted)
        assert_allclose(-np.asarray(tableau.table)[block], np.linalg.inv(gram[block]), atol=1e-12)
    indefinite = Tableau(gram - 30 * np.eye(30), np.zeros(30, bool))
    assert np.isnan(move(indefinite, np.ones(30, bool)).table).any()


def test_a_deferred_tableau_solves_whatever_is_waiting():
    rng = np.random.default_rng(0)
    root, wanted = rng.normal(size=(60, 30)), np.zeros(30, bool)
    gram, move, solve = root.T @ root, jax.jit(Deferred.moved_to), jax.jit(Deferred.solve)
    tableau = Deferred.of(Tableau(gram, wanted))
    # Among so few, a variable often changes twice before the table is updated.
    for changes in np.arange(20), *rng.integers(17, 22, (12, 2)):
        wanted = wanted ^ np.isin(np.arange(30), changes)
        tableau, vector = move(tableau, wanted), rng.normal(size=30) * wanted
        assert_allclose((gram @ solve(tableau, vector))[wanted], vector[wanted], atol=1e-12)


@pytest.mark.slow
def test_correlated_columns_do_not_flood_a_likelihood_near_saturation():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(100, 2000)) + rng.normal(size=(100, 1))
    signal = A[:, :20] @ rng.normal(size=20)
    fit = jaxreg.lasso(A, rng.poisson(np.exp(signal / signal.std())), loss="poisson")
    assert fit.converged.all()
    assert fit.n_iter.mean() < 10
