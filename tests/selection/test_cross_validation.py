import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import KFold, ShuffleSplit, TimeSeriesSplit

import jaxreg
from jaxreg import cross_validate
from jaxreg.inputs.arrays import Summarised
from tests.datasets import load_arrays, simulate
from tests.r_peer import run_r
from tests.selection.example import COUNTS, FRAME, X, assert_matches, ridge_cv, y
from tests.selection.helpers import (
    LABELS,
    LASSO_GRID,
    RIDGE_GRID,
    numpy_ridge,
    padded,
    pairs_of,
    plain_loop,
    sklearn_lasso,
)
from tests.selection.helpers import small_ridge as ridge


@pytest.mark.parametrize("weights", [None, COUNTS * 10.0 ** (np.arange(40) % 7 - 3)])
def test_matches_a_plain_loop(weights):
    cv = ridge_cv(weights=weights)
    errors, mean, se = plain_loop(numpy_ridge, X, y, RIDGE_GRID, pairs_of(LABELS), weights)
    assert_matches(cv, (errors, mean, se))
    best = mean.argmin()
    assert cv.best.param == RIDGE_GRID[best] == cv.param[cv.best_index]
    assert cv.one_se.param == RIDGE_GRID[mean <= mean[best] + se[best]].max()
    assert_allclose(cv.one_se.predict(X), numpy_ridge(X, y, float(cv.one_se.param), weights)(X))
    assert cv.converged.all()


def padded_cv(method, X, y, grid, labels):
    """Five folds at the shape of the spam data, which is tall enough to share moments."""
    X, y, weights = padded(X, y, (4601, 57))
    labels = np.concatenate([labels, np.arange(len(X) - len(labels)) % 5])
    return cross_validate(method, X, y, grid, folds=labels, weights=weights)


@functools.cache
def real_lasso(name):
    X, y = load_arrays(name)
    labels, grid = np.arange(len(X)) % 5, LASSO_GRID[:5] * y.std() / 2
    return X, y, labels, grid, padded_cv(jaxreg.lasso, X, y, grid, labels)


REAL = ["diabetes", "prostate", "spam", "hitters", "mtcars"]


@pytest.mark.parametrize("name", REAL)
def test_lasso_matches_a_plain_loop_on_real_data(name):
    X, y, labels, grid, cv = real_lasso(name)
    assert_matches(cv, plain_loop(sklearn_lasso, X, y, grid, pairs_of(labels)), rtol=1e-6)


@pytest.mark.parametrize("name", REAL)
@pytest.mark.slow
def test_lasso_matches_cv_glmnet(name, tmp_path):
    X, y, labels, grid, cv = real_lasso(name)
    script = f"""
        cv <- cv.glmnet(data[, -(1:2)], data[, 2], foldid = data[, 1], thresh = 1e-20,
                        maxit = 1e8, lambda = c({", ".join(map(str, grid))}))
        results <- cv[c("cvm", "cvsd", "lambda.min", "lambda.1se")]"""
    theirs = run_r(tmp_path, "glmnet", script, np.column_stack([labels + 1, y, X]))
    assert_allclose([cv.mean, cv.se], [theirs["cvm"], theirs["cvsd"]], rtol=1e-6)
    assert_allclose([cv.best.param, cv.one_se.param], [theirs["lambda.min"], theirs["lambda.1se"]])


def test_labels_may_be_text_or_categories():
    text = np.array(["fold a", "fold b", "fold c", "fold d"])[LABELS]
    for labels in list(text), pd.Series(text, dtype="category"), jnp.asarray(LABELS * 1.5 - 2):
        assert_array_equal(ridge_cv(folds=labels).fold_errors, ridge_cv().fold_errors)


@pytest.mark.parametrize(
    "splitter", [KFold(4), ShuffleSplit(4, test_size=15, random_state=0), TimeSeriesSplit(4)]
)
def test_serves_any_splitter(splitter):
    expected = plain_loop(numpy_ridge, X, y, RIDGE_GRID, list(splitter.split(X)))
    assert_matches(ridge_cv(folds=splitter), expected)
    assert_matches(ridge_cv(folds=splitter.split(X)), expected)


def test_rows_named_twice_count_twice():
    draws = np.random.default_rng(0).integers(0, 40, (4, 2, 30))
    pairs = [tuple(pair) for pair in draws]
    assert_matches(ridge_cv(folds=pairs), plain_loop(numpy_ridge, X, y, RIDGE_GRID, pairs))


def test_a_count_deals_a_fixed_even_shuffle():
    def held_out(X, y, lam, weights):
        """Predicts a number whose bits are the rows that were left out."""
        fit = ridge(X, y, lam)
        return dataclasses.replace(
            fit, coef=0 * fit.coef, intercept=jnp.where(weights == 0, 2.0**y, 0).sum()
        )

    def prediction(y, prediction):
        return prediction

    def masks(**options):
        cv = cross_validate(held_out, X, np.arange(40), 1.0, folds=6, error=prediction, **options)
        return np.round(np.asarray(cv.fold_errors)).astype(int)[:, None] >> np.arange(40) & 1

    first = masks()
    assert_array_equal(first.sum(0), 1)
    assert sorted(first.sum(1)) == [6, 6, 7, 7, 7, 7]
    assert np.count_nonzero(np.diff(first.argmax(0))) > 20
    assert_array_equal(masks(), first)
    assert not np.array_equal(masks(key=jax.random.PRNGKey(1)), first)


def test_weights_equal_repeated_and_dropped_rows():
    rows = np.repeat(np.arange(40), COUNTS.astype(int))
    repeated = plain_loop(numpy_ridge, X[rows], y[rows], RIDGE_GRID, pairs_of(LABELS[rows]))
    assert_matches(ridge_cv(weights=COUNTS), repeated)

    copies = plain_loop(numpy_ridge, X[rows], y[rows], RIDGE_GRID, pairs_of(np.arange(len(rows))))
    loo = ridge_cv(folds="loo", weights=COUNTS)
    assert_allclose([loo.mean, loo.se], copies[1:], rtol=1e-9)

    kept = COUNTS > 0
    dropped = ridge_cv(X[kept], y[kept], folds=4)
    masked = ridge_cv(np.where(kept[:, None], X, 1e200), folds=4, weights=kept)
    assert_allclose(masked.fold_errors, dropped.fold_errors, rtol=1e-9)


def test_a_fold_without_weight_is_left_out():
    rest = LABELS != 2
    cv = ridge_cv(weights=rest)
    _, mean, se = plain_loop(numpy_ridge, X[rest], y[rest], RIDGE_GRID, pairs_of(LABELS[rest]))
    assert np.isnan(cv.fold_errors[2]).all()
    assert_allclose([cv.mean, cv.se], [mean, se], rtol=1e-9)


def test_other_errors_and_several_outputs():
    Y = np.column_stack([y, X[:, 4] - y])
    expected = plain_loop(numpy_ridge, X, Y, RIDGE_GRID, pairs_of(LABELS), error=np.abs)
    assert_matches(ridge_cv(y=Y, error="absolute"), expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lasso", "ridge"])
def test_tall_data_shares_one_pass_and_isolates_an_extreme_row(name):
    X, y = simulate((2000, 24))
    X[:, 1] += 1e9
    labels, grid = np.arange(2000) % 7 % 5, LASSO_GRID[:5]
    X[:, 2] = np.where(labels == 1, X[:, 2], 0.1)
    method, fit = getattr(jaxreg, name), sklearn_lasso if name == "lasso" else numpy_ridge
    cv = padded_cv(method, X, y, grid, labels)
    varying = plain_loop(fit, X, y, grid, pairs_of(labels)[2:])[0]
    constant = plain_loop(fit, np.delete(X, 2, 1), y, grid, [pairs_of(labels)[1]] * 2)[0]
    assert_allclose(cv.fold_errors[1:], [constant[0], *varying], rtol=1e-6)

    # The extreme value is in a column that fold 1 ignores, so any change would be a leak.
    X[1, 2] = 1e100
    moved = padded_cv(method, X, y, grid, labels)
    assert_allclose(moved.fold_errors[1], cv.fold_errors[1], rtol=1e-12)


def test_only_built_in_methods_get_moments():
    X, y = simulate((2000, 24))
    given = []

    @functools.wraps(jaxreg.lasso)
    def mine(X, y, lam, weights):
        given.append(X)
        return ridge(X, y, lam, weights=weights)

    jax.eval_shape(lambda X: cross_validate(mine, X, y, 1.0), X)
    assert len(given) == 2
    assert not any(isinstance(X, Summarised) for X in given)
    program = str(jax.make_jaxpr(lambda X: cross_validate(jaxreg.lasso, X, y, 1.0).mean)(X))
    assert "f64[10,25,25]" in program


def test_the_rule_moves_toward_the_simpler_model_in_any_order():
    shuffled = ridge_cv(grid=RIDGE_GRID[[3, 5, 0, 4, 1, 2]])
    assert shuffled.one_se.param == ridge_cv().one_se.param > shuffled.best.param

    for sizes in np.arange(9), np.arange(9)[::-1]:
        cv = cross_validate(jaxreg.forward_stepwise, X, y, sizes, folds=LABELS)
        within = cv.mean <= cv.mean.min() + cv.se[cv.best_index]
        assert float(cv.one_se.param) == sizes[within].min() < sizes[within].max()


def test_a_users_parameter_is_ordered_by_the_fit_it_gives():
    def by_freedom(X, y, freedom, weights):
        fit = ridge(X, y, 1 / freedom, weights=weights)
        return dataclasses.replace(fit, param=freedom, param_name="freedom")

    cv = cross_validate(by_freedom, X, y, 1 / RIDGE_GRID, folds=LABELS)
    assert cv.one_se_index == ridge_cv().one_se_index


def test_nan_never_wins_and_a_flat_curve_gives_the_simplest_model():
    def spoilt(X, y, lam, weights, below):
        fit = ridge(X, y, lam, weights=weights)
        return dataclasses.replace(fit, intercept=jnp.where(lam < below, jnp.nan, fit.intercept))

    cv = cross_validate(spoilt, X, y, RIDGE_GRID, folds=LABELS, below=5.0)
    assert cv.best.param == cv.one_se.param == 10
    with pytest.raises(ValueError, match="No model has a finite"):
        cross_validate(spoilt, X, y, RIDGE_GRID, folds=LABELS, below=1e9)
    flat = ridge_cv(y=np.full(40, 2.0), grid=RIDGE_GRID[::-1])
    assert flat.best.param == flat.one_se.param == 300


def test_a_method_without_a_parameter():
    cv = cross_validate(jaxreg.ols, X, y, folds=LABELS, solver="svd")
    assert cv.mean.shape == cv.best.shape == ()
    assert_allclose(cv.mean, plain_loop(numpy_ridge, X, y, [0], pairs_of(LABELS))[1][0])


def test_a_second_parameter_gets_its_own_grids():
    factors = np.array([[1] * 8, [2, 2, 2] + [50] * 5])
    cv = ridge_cv(grid=None, over={"penalty_factor": factors})
    assert cv.param.shape == cv.mean.shape == cv.path.shape == (2, 20)
    assert_allclose(cv.param[0], 2 * cv.param[1])
    expected = plain_loop(numpy_ridge, X, y, cv.param[0].tolist(), pairs_of(LABELS))
    assert_allclose(cv.fold_errors[:, 0], expected[0], rtol=1e-9)
    line, position = np.unravel_index(np.argmin(cv.mean), (2, 20))
    assert int(cv.best_index) == position
    assert_array_equal(cv.best_options["penalty_factor"], factors[line])
    assert_array_equal(cv.one_se.coef, cv.path.coef[line, cv.one_se_index])


def test_frames_keep_names_and_options_may_use_them():
    factors = dict(zip("hgfedcba", [np.inf] * 5 + [1, 1, 1.0], strict=True))
    cv = cross_validate(jaxreg.ridge, FRAME, y, RIDGE_GRID, folds=LABELS, penalty_factor=factors)
    assert_matches(cv, plain_loop(numpy_ridge, X[:, :3], y, RIDGE_GRID, pairs_of(LABELS)))
    assert cv.best.names == cv.path.names == tuple("abcdefgh")
    assert_array_equal(cv.best.predict(FRAME.iloc[:, ::-1]), cv.best.predict(FRAME))
    assert "4-fold cross-validation; best lam=" in repr(cv)
    assert list(cv.to_frame().columns) == ["lam", "df", "mean", "se"]

    series = pd.Series([1e99] * 5 + [1, 1, 1], index=list("hgfedcba"))
    mine = ridge_cv(FRAME, penalty_factor=series)
    assert_allclose(mine.mean, cv.mean)
    assert mine.best.names == cv.best.names


def test_the_default_error_is_the_methods_own_loss():
    def fixed(X, y, lam, weights, loss, quantile=0.5):
        fit = ridge(X, y, lam)
        return dataclasses.replace(fit, coef=0 * fit.coef, intercept=lam)

    classes = 1.0 * (y > 2)
    deviance = 2 * (np.logaddexp(0, 0.3) - 0.3 * classes)
    cv = cross_validate(fixed, X, classes, 0.3, folds=LABELS, loss="logistic")
    assert_allclose(cv.mean, deviance.mean())
    cv = cross_validate(fixed, X, y, 0.3, folds=LABELS, loss="quantile", quantile=0.9)
    assert_allclose(cv.mean, np.maximum(0.9 * (y - 0.3), 0.1 * (0.3 - y)).mean())


@pytest.mark.slow
def test_a_fold_that_needs_the_methods_fallback_gets_it():
    def recovers(X, y, lam, weights):
        fit = ridge(X, y, lam, weights=weights)
        failed = int(isinstance(fit.coef, jax.core.Tracer))
        return dataclasses.replace(fit, coef=fit.coef + failed, status=fit.status + failed)

    cv = cross_validate(recovers, X, y, RIDGE_GRID, folds=LABELS)
    assert cv.converged.all()
    assert_allclose(cv.fold_errors, ridge_cv().fold_errors)


def test_a_users_method_may_branch_on_an_option():
    def either(X, y, lam, weights, times):
        return ridge(X, y, lam * times if times > 1 else lam, weights=weights)

    cv = cross_validate(either, X, y, RIDGE_GRID / 2, folds=LABELS, times=2.0)
    assert_allclose(cv.mean, ridge_cv().mean)


def test_folds_that_do_not_converge_are_reported():
    def stalls(X, y, lam, weights):
        fit = ridge(X, y, lam, weights=weights)
        stalled = (weights[1] == 0) & (lam < 2)
        return dataclasses.replace(fit, status=stalled.astype(jnp.int32))

    with pytest.warns(jaxreg.ConvergenceWarning, match="2 of 24 models in 1 of 4 folds"):
        cv = cross_validate(stalls, X, y, RIDGE_GRID, folds=LABELS)
    assert_array_equal(cv.converged, RIDGE_GRID >= 2)
    assert "2 fits in the folds not solved" in repr(cv)


@pytest.mark.parametrize("over", [None, {"penalty_factor": [1e9, 1.0, 1e8]}])
def test_the_printed_table_shows_both_choices(over):
    cv = cross_validate(ridge, X, y, np.geomspace(1e6, 1e-6, 60), folds=LABELS, over=over)
    rows = [line.split() for line in repr(cv).splitlines()[2:]]
    for name in "best", "one_se":
        (row,) = (row for row in rows if name in row)
        mean = (cv.mean if over is None else cv.mean[1])[getattr(cv, f"{name}_index")]
        assert (row[-4], row[-2]) == (f"{getattr(cv, name).param:.4g}", f"{mean:.4g}")
    assert len(rows) < 18
    assert len(cv.to_frame()) == cv.mean.size
