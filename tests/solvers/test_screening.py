"""Solvers that read only some of the columns meet the conditions on all of them."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxreg
from benchmarks import soak
from jaxreg.methods.penalized import routes
from jaxreg.solvers.glm.curvature import Tableau
from tests.datasets import simulate

X, y = simulate((16, 1024))
Z = (X - X.mean(0)) / X.std(0)


@pytest.fixture
def traced_routes(monkeypatch):
    seen = []
    for name in "screened_path", "solve_path":
        solve = getattr(routes, name)
        monkeypatch.setattr(routes, name, lambda *a, f=solve: seen.append(f.__name__) or f(*a))
    return seen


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
        assert_elastic_net_is_optimal(jaxreg.elastic_net(X, y, grid, l1_ratio=0.6), 0.6)
    assert traced_routes == ["screened_path"]
    # Equal columns enter together.
    copies = np.tile(X[:, :2], 512)
    crowded = jaxreg.elastic_net(copies, y, lams, l1_ratio=0.6)
    assert traced_routes == ["screened_path", "solve_path"]
    assert crowded.converged.all()
    assert_allclose(crowded.coef, np.tile(crowded.coef[:, :2], 512), atol=1e-9)
    assert np.count_nonzero(crowded.coef, axis=1).max() >= 512


@pytest.mark.slow
def test_screening_keeps_groups_whole(traced_routes):
    groups = np.random.default_rng(0).permutation(1024) // 3
    fit = jaxreg.group_lasso(X, y, groups=groups)
    assert traced_routes == ["screened_path"]
    member = groups[:, None] == groups
    coef, radius = np.asarray(fit.coef) * X.std(0), np.outer(fit.param, np.sqrt(member.sum(0)))
    pull, norms = (y - y.mean() - coef @ Z.T) @ Z / len(y) / radius, np.sqrt(coef**2 @ member)
    assert np.sqrt(pull**2 @ member).max() < 1 + 1e-6
    assert_allclose(pull * norms, coef, atol=1e-6)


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
