import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxreg
from tests.datasets import data_file, simulate
from tests.methods.subset_oracles import least_rss

SHAPE = (40, 14)
KINDS = [
    "signal",
    "noise",
    "random walk",
    "hidden pair",
    "nearly dependent",
    "dependent",
    "dummies",
    "few distinct rows",
]


def design(kind, seed=0):
    X, y = simulate(SHAPE, seed, rho=0.85, noise=4)
    rng = np.random.default_rng(seed + 100)
    if kind == "noise":
        y = rng.normal(size=40)
    elif kind == "random walk":
        X = np.cumsum(rng.normal(size=SHAPE), axis=1)
    elif kind == "hidden pair":
        X[:, 12] = X[:, 13] + 0.02 * rng.normal(size=40)
        y = 300 * (X[:, 12] - X[:, 13]) + rng.normal(size=40)
        X[:, 11] = y + 4 * rng.normal(size=40)
    elif kind == "nearly dependent":
        X[:, 13] = X[:, 0] - X[:, 1] + 1e-4 * X[:, 13]
    elif kind == "dependent":
        X[:, 13], X[:, 12], X[:, 11] = X[:, 0] - X[:, 1], -X[:, 2], 1
    elif kind == "dummies":
        X[:, 6:10] = np.eye(4)[np.arange(40) % 4]
        X[:, 10:14] = np.eye(4)[np.arange(40) // 10]
        y += X[:, 6:] @ rng.normal(0, 4, 8)
    elif kind == "few distinct rows":
        X, y = X[np.arange(40) % 10], y[np.arange(40) % 10]
    return X, y


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_equals_enumeration_under_both_strategies(kind):
    X, y = design(kind)
    expected = least_rss(X, y, range(15))
    rank = np.linalg.matrix_rank(X - X.mean(0))
    for strategy in None, "accelerator":
        with jaxreg.strategy(strategy):
            path = jaxreg.best_subset(X, y)
        rss = ((y - np.asarray(path.predict(X))) ** 2).sum(1)
        assert_allclose(rss, expected, rtol=1e-9, atol=1e-12 * expected[0])
        assert_array_equal(path.df, np.minimum(np.arange(15), rank))


@pytest.mark.slow
def test_the_best_single_column_need_not_be_in_the_best_pair():
    path = jaxreg.best_subset(*design("hidden pair"))
    assert [np.flatnonzero(coef).tolist() for coef in path.coef[1:3]] == [[11], [12, 13]]


@pytest.mark.slow
def test_forced_columns_and_a_largest_size():
    X, y = design("signal")
    path = jaxreg.best_subset(X, y, force=[5, 9], max_size=7)
    assert_array_equal(path.param, np.arange(2, 8))
    assert np.all(path.coef[:, [5, 9]] != 0)
    assert_allclose(path.rss, least_rss(X, y, range(2, 8), force=(5, 9)), rtol=1e-10)


@pytest.mark.slow
def test_a_spent_budget_is_reported_and_claims_no_optimum():
    X, y = design("noise")
    with pytest.warns(jaxreg.ConvergenceWarning, match="not proven best"):
        path = jaxreg.best_subset(X, y, max_nodes=20)
    proven = np.asarray(path.converged)
    assert proven[[0, 1, 14]].all()
    assert not proven[2:8].any()
    assert_allclose(path.rss[proven], least_rss(X, y, np.flatnonzero(proven)), rtol=1e-9)
    assert_array_equal(path.df, np.arange(15))
    assert np.all(path.n_iter == 20)
    needed = int(jaxreg.best_subset(X, y).n_iter[0])
    assert jaxreg.best_subset(X, y, max_nodes=needed).converged.all()


@pytest.mark.slow
def test_ties_do_not_blow_up_the_search():
    X, _ = design("signal")
    path = jaxreg.best_subset(X, X[:, :3].sum(1))
    assert path.n_iter[0] < 50
    assert_allclose(path.coef[3:], np.tile(np.arange(14) < 3, (12, 1)), atol=1e-10)


@pytest.mark.parametrize(("p", "options"), [(65, {}), (100, {"size": 10}), (200, {"max_size": 2})])
def test_a_hopeless_search_is_refused(p, options):
    with pytest.raises(ValueError, match="Use forward_stepwise or lasso"):
        jaxreg.best_subset(np.ones((300, p)), np.ones(300), **options)


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("Rscript") is None, reason="needs R")
def test_equals_leaps_on_31_columns(tmp_path):
    X, y = simulate((300, 31), rho=0.85, noise=2.5)
    np.savetxt(tmp_path / "data.txt", np.column_stack([y, X]))
    script = """
        if (!requireNamespace("leaps", quietly = TRUE)) quit(status = 3)
        d <- as.matrix(read.table("data.txt"))
        write.table(1 * summary(leaps::regsubsets(d[, -1], d[, 1], nvmax = 31))$which[, -1],
                    "which.txt", row.names = FALSE, col.names = FALSE)"""
    (tmp_path / "search.R").write_text(script)
    if subprocess.run(["Rscript", "search.R"], cwd=tmp_path, timeout=300).returncode == 3:
        pytest.skip("needs the leaps package")
    assert_array_equal(jaxreg.best_subset(X, y).coef[1:] != 0, np.loadtxt(tmp_path / "which.txt"))


def test_prostate_matches_table_3_3():
    frame = pd.read_csv(data_file("prostate.data"), sep=r"\s+", index_col=0)
    X, y, train = frame.iloc[:, :8], frame["lpsa"], frame["train"] == "T"
    X = (X - X.mean()) / X.std()
    fit = jaxreg.best_subset(X[train], y[train], 2, standardize=False)
    assert_allclose([fit.intercept, *fit.coef], [2.477, 0.740, 0.316, *[0] * 6], atol=5e-4)
    errors = (y[~train].to_numpy() - np.asarray(fit.predict(X[~train]))) ** 2
    assert_allclose([errors.mean(), errors.std(ddof=1) / 30**0.5], [0.492, 0.143], atol=5e-4)
