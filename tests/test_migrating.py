"""Every row of the tables of conversions in docs/migrating.md, against scikit-learn and glmnet."""

import functools
import re
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model
from sklearn.preprocessing import StandardScaler

import jaxreg
from tests.datasets import load_arrays
from tests.r_peer import run_r

PAGE = (Path(__file__).parents[1] / "docs" / "migrating.md").read_text(encoding="utf-8")
X, y = load_arrays("diabetes")
Y = np.column_stack([y, X[:, 2] * X[:, 8]])
LABELS, COUNTS = 1.0 * (y > 140), np.round(y / 50)
WEIGHTS = 1.0 + np.arange(len(X)) % 3
FOLDS = np.arange(len(X)) % 5
FACTOR = [0, 1, 2, 3, 1, np.inf, 1, 0.5, 4, 1]
LAMS, SMALL_LAMS = [10.0, 3.0, 1.0, 0.3], [0.1, 0.03, 0.01, 0.003]
FRAME = pd.DataFrame({"age": [31.0, 45, 27, 52], "town": ["b", "a", "c", "b"]})
TIGHT = {"tol": 1e-14, "max_iter": 1_000_000}
RAW = {"standardize": False}

R_SCRIPT = """
x <- data[, 1:10]; y <- data[, 11]; w <- data[, 12]; labels <- y > 140; counts <- data[, 13]
lam <- c(10, 3, 1, 0.3); small <- lam / 100; f <- (seq_along(y) - 1) %% 5 + 1
glmnet.control(epsnr = 1e-14, mxitnr = 100)
fit <- function(y, lambda, ...) glmnet(x, y, lambda = lambda, thresh = 1e-22, maxit = 1e7, ...)
table <- function(...) t(as.matrix(coef(fit(...))))
cv <- function(y, lambda, ...) cv.glmnet(x, y, lambda = lambda, foldid = f, thresh = 1e-22, ...)
ends <- function(...) { l <- glmnet(...)$lambda; c(l[2]^2 / l[3], (l[3] / l[2])^99) }
plain <- cv(y, lam); frame <- data.frame(age = c(31, 45, 27, 52), town = c("b", "a", "c", "b"))
logistic <- fit(labels, small, family = "binomial")
relaxed <- glmnet(x, y, lambda = lam, thresh = 1e-22, maxit = 1e7, relax = TRUE)
first_class <- function(...)
  t(as.matrix(coef(fit(findInterval(y, c(100, 180)), small, family = "multinomial", ...))[[1]]))
results <- list(
  lasso = table(y, lam), grid = glmnet(x, y)$lambda, predicted = t(predict(fit(y, lam), x)),
  weighted = table(y, lam, weights = w), raw = table(y, lam, standardize = FALSE),
  through_origin = table(y, lam, intercept = FALSE),
  bounded = table(y, lam, lower.limits = -1, upper.limits = 3),
  ridge = table(y, lam, alpha = 0, weights = w),
  net = table(y, lam, alpha = 0.3, weights = w,
              penalty.factor = c(0, 1, 2, 3, 1, Inf, 1, 0.5, 4, 1)),
  excluded = table(y, lam, exclude = 3),
  binomial = table(labels, small, family = "binomial"),
  poisson = table(counts, small, family = "poisson"),
  short_grid = glmnet(x, y, nlambda = 7, lambda.min.ratio = 0.1)$lambda,
  offset = table(counts, small, family = "poisson", offset = log(w)),
  chances = t(predict(logistic, x, type = "response")),
  classes = t(predict(logistic, x, type = "class") == "TRUE") + 0,
  relaxed = t(as.matrix(coef(relaxed, gamma = 0.25))),
  multinomial = first_class(), grouped = first_class(type.multinomial = "grouped"),
  # With strata, glmnet does not converge unless x is centred.
  cox = t(as.matrix(coef(glmnet(scale(x, scale = FALSE), stratifySurv(survival::Surv(y, w > 1), f),
                                "cox", lambda = small, thresh = 1e-22, maxit = 1e7)))),
  gamma = table(y, small, family = Gamma(link = "log")),
  cv_path = t(as.matrix(coef(plain$glmnet.fit))), cvm = plain$cvm, cvsd = plain$cvsd,
  choices = c(plain$lambda.min, plain$lambda.1se),
  cv_coef = as.vector(coef(plain)), cv_predicted = as.vector(predict(plain, x)),
  fold_sizes = sort(tabulate(cv.glmnet(x, y, nfolds = 5, keep = TRUE)$foldid)),
  mae = cv(y, lam, type.measure = "mae")$cvm,
  poisson_deviance = cv(counts, small, family = "poisson")$cvm,
  poisson_mse = cv(counts, small, family = "poisson", type.measure = "mse")$cvm,
  interpolated = as.vector(predict(fit(y, lam), x, s = 2)),
  refitted = as.vector(predict(fit(y, 2), x)),
  model_matrix = model.matrix(~ ., frame)[, -1], make_x = makeX(frame),
  ends_plain = ends(x, y), ends_bounded = ends(x, y, upper.limits = 0),
  ends_weighted = ends(x, y, weights = w / sum(w)),
  ends_few = ends(x, y, weights = as.numeric(seq_along(y) <= 8)),
  ends_repeated = ends(x[1:8, ], y[1:8], weights = rep(5, 8)))
for (measure in c("mse", "mae", "deviance", "class", "auc"))
  results[[paste0("binomial_", measure)]] <-
    cv(labels, small, family = "binomial", type.measure = measure)$cvm
"""
COVERED = set()
close = functools.partial(assert_allclose, rtol=2e-6, atol=1e-9)


def row(*first_cells):
    """Marks the test of these rows, each named by its first cell without the backticks."""
    COVERED.update(first_cells)
    return pytest.mark.slow


def table(fit):
    return np.column_stack([fit.intercept, fit.coef])


def curve(y, lams, **options):
    method = jaxreg.penalized if "loss" in options else jaxreg.lasso
    return jaxreg.cross_validate(method, X, y, lams, folds=FOLDS, **options)


@pytest.fixture(scope="module")
def from_glmnet():
    blocks, names = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL), {}
    exec(next(block for block in blocks if "def from_glmnet" in block), names)
    return names["from_glmnet"]


@pytest.fixture(scope="module")
def glmnet(tmp_path_factory):
    data = np.column_stack([X, y, WEIGHTS, COUNTS])
    return run_r(tmp_path_factory.mktemp("glmnet"), "glmnet", R_SCRIPT, data)


def test_every_row_has_a_test():
    tables = re.findall(r"\| (?:scikit-learn|glmnet) \| jaxreg.*\n.*\n((?:\|.*\n)+)", PAGE)
    cells = {line.split(" | ")[0][2:].replace("`", "") for t in tables for line in t.splitlines()}
    assert len(tables) == 2
    assert cells == COVERED


def test_conversion_gives_the_fit_that_glmnet_printed(from_glmnet):
    # The intercept and coefficients that R_SCRIPT gives as `net`, at λ = 3.
    printed = [-195.50054, -0.0078235621, -16.774596, 5.3845387, 0.86570629, -0.14286091]
    printed += [0.0, -0.73597736, 4.5209559, 34.00141, 0.40160164]
    fit = from_glmnet(X, y, LAMS, 0.3, FACTOR, WEIGHTS)
    assert_allclose(table(fit)[1], printed, rtol=1e-6)


def test_standardize_is_a_standard_scaler(from_glmnet):
    scaler = StandardScaler().fit(X, sample_weight=WEIGHTS)
    peer = linear_model.Lasso(LAMS[1], **TIGHT).fit(scaler.transform(X), y, WEIGHTS)
    fit = from_glmnet(X, y, LAMS, weights=WEIGHTS)
    assert_allclose(fit.coef[1], peer.coef_ / scaler.scale_, rtol=1e-6)


@row(
    "LinearRegression()",
    "Ridge(alpha)",
    "Lasso(alpha)",
    "ElasticNet(alpha, l1_ratio=r)",
    "positive=True",
)
def test_scikit_learn_estimators():
    for fit, peer in [
        (jaxreg.ols(X, y), linear_model.LinearRegression()),
        (jaxreg.ridge(X, y, 30.0, **RAW), linear_model.Ridge(30.0)),
        (jaxreg.lasso(X, y, 3.0, **RAW), linear_model.Lasso(3.0, **TIGHT)),
        (jaxreg.lasso(X, y, 3.0, lower=0, **RAW), linear_model.Lasso(3.0, positive=True, **TIGHT)),
        (
            jaxreg.elastic_net(X, y, 3.0, l1_ratio=0.3, **RAW),
            linear_model.ElasticNet(3.0, l1_ratio=0.3, **TIGHT),
        ),
    ]:
        close(fit.coef, peer.fit(X, y).coef_)
        close(fit.intercept, peer.intercept_)


@row("fit_intercept, sample_weight", "coef_ of shape (K, p)", "MultiTaskLasso(alpha)")
def test_scikit_learn_options_and_outputs():
    fit = jaxreg.ridge(X, Y, 30.0, intercept=False, weights=WEIGHTS, **RAW)
    close(fit.coef.T, linear_model.Ridge(30.0, fit_intercept=False).fit(X, Y, WEIGHTS).coef_)
    fit = jaxreg.group_lasso(X, Y, 20.0, multitask=True, tol=1e-12, **RAW)
    close(fit.coef.T, linear_model.MultiTaskLasso(20, **TIGHT).fit(X, Y).coef_)


@row("lasso_path(X, y, alphas=a)", "lars_path(X, y, method=m)")
def test_scikit_learn_paths():
    Z = X - X.mean(0)
    expected = linear_model.lasso_path(Z, y, alphas=LAMS, **TIGHT)[1]
    close(jaxreg.lasso(Z, y, LAMS, intercept=False, **RAW).coef.T, expected)
    Z = Z / Z.std(0)
    for variant, steps in ("lar", 9), ("lasso", 13):
        fit = jaxreg.lar(Z, y, variant=variant, intercept=False, **RAW)
        close(fit.coef[:steps].T, linear_model.lars_path(Z, y, method=variant)[2][:, :steps])


@row("glmnet(x, y)")
def test_the_default_grid_and_its_two_exceptions(glmnet):
    def ends(X=X, y=y, **options):
        grid = jaxreg.lasso(X, y, **options).param
        return np.array([grid[0], grid[-1] / grid[0]])

    close(jaxreg.lasso(X, y).param[: len(glmnet["grid"])], glmnet["grid"])
    close(ends(weights=WEIGHTS / WEIGHTS.sum()), glmnet["ends_weighted"])
    close(glmnet["ends_bounded"], glmnet["ends_plain"])
    falling = ((X - X.mean(0)) / X.std(0)).T @ -y / len(y)
    close(ends(upper=0), [falling.max(), 1e-4])
    close(ends(weights=1.0 * (np.arange(len(y)) < 8)), glmnet["ends_few"] * [1, 100])
    close(ends(X[:8], y[:8], weights=np.full(8, 5.0)), glmnet["ends_repeated"] / [1, 100])


@row("coef(fit), predict(fit, newx)", "predict(fit, newx, s = 0.1)")
def test_coefficients_and_predictions(glmnet):
    fit = jaxreg.lasso(X, y, LAMS)
    close(table(fit), glmnet["lasso"])
    close(fit.predict(X), glmnet["predicted"])
    close(jaxreg.lasso(X, y, 2.0).predict(X), glmnet["refitted"])
    close(fit.predict(X)[1:3].mean(0), glmnet["interpolated"])


@row("weights, intercept, standardize", "lower.limits, upper.limits")
def test_options_of_the_same_meaning(glmnet):
    close(table(jaxreg.lasso(X, y, LAMS, weights=WEIGHTS)), glmnet["weighted"])
    close(table(jaxreg.lasso(X, y, LAMS, **RAW)), glmnet["raw"])
    close(table(jaxreg.lasso(X, y, LAMS, lower=-1, upper=3)), glmnet["bounded"])
    fit = jaxreg.lasso(X / X.std(0), y, LAMS, intercept=False, **RAW)
    close(np.asarray(fit.coef) / X.std(0), glmnet["through_origin"][:, 1:])


@row("alpha, penalty.factor, exclude")
def test_options_that_need_converting(glmnet, from_glmnet):
    close(table(from_glmnet(X, y, LAMS, 0.3, FACTOR, WEIGHTS)), glmnet["net"])
    without_third = np.where(np.arange(10) == 2, np.inf, 1)
    close(table(jaxreg.lasso(X, y, LAMS, penalty_factor=without_third)), glmnet["excluded"])
    sd = np.sqrt(np.cov(y, aweights=WEIGHTS, ddof=0))
    close(
        table(jaxreg.ridge(X, y, WEIGHTS.sum() * np.array(LAMS) / sd, weights=WEIGHTS)),
        glmnet["ridge"],
    )


@row("nlambda, lambda.min.ratio, offset", 'predict(type = "response"), "class"')
def test_grids_offsets_and_kinds_of_prediction(glmnet):
    close(jaxreg.lasso(X, y, n_lam=7, lam_min_ratio=0.1).param, glmnet["short_grid"])
    fit = jaxreg.lasso(X, COUNTS, SMALL_LAMS, loss="poisson", offset=np.log(WEIGHTS))
    close(table(fit), glmnet["offset"])
    fit = jaxreg.lasso(X, LABELS, SMALL_LAMS, loss="logistic")
    close(fit.predict(X, kind="response"), glmnet["chances"])
    assert_array_equal(fit.predict(X, kind="class"), glmnet["classes"])


@row("relax = TRUE, gamma")
def test_blends(glmnet):
    close(table(jaxreg.relaxed_lasso(X, y, LAMS, gamma=0.25)), glmnet["relaxed"], rtol=1e-5)


@row('type.multinomial = "grouped"', 'family = "cox", stratifySurv', 'family = Gamma(link = "log")')
def test_more_families(glmnet):
    fit = jaxreg.lasso(X, np.digitize(y, [100, 180]), SMALL_LAMS, loss="multinomial", grouped=True)
    close(fit.coef[..., 0], glmnet["grouped"][:, 1:], rtol=1e-5)
    times = np.column_stack([y, WEIGHTS > 1])
    fit = jaxreg.lasso(X, times, SMALL_LAMS, loss="cox", ties="breslow", strata=FOLDS)
    close(fit.coef, glmnet["cox"], rtol=1e-4)
    close(table(jaxreg.lasso(X, y, SMALL_LAMS, loss="gamma")), glmnet["gamma"], rtol=1e-4)


@row('family = "binomial", "poisson", "multinomial"')
def test_families(glmnet):
    fit = jaxreg.lasso(X, np.digitize(y, [100, 180]), SMALL_LAMS, loss="multinomial")
    close(fit.coef[..., 0], glmnet["multinomial"][:, 1:], rtol=1e-5)
    close(table(jaxreg.penalized(X, LABELS, SMALL_LAMS, loss="logistic")), glmnet["binomial"])
    close(table(jaxreg.penalized(X, COUNTS, SMALL_LAMS, loss="poisson")), glmnet["poisson"])


@row(
    "cv.glmnet(x, y, foldid = f, lambda = lam)",
    "cvm, cvsd",
    "lambda.min, lambda.1se",
    "coef(cv), predict(cv, newx)",
)
def test_cross_validation(glmnet):
    cv = curve(y, LAMS)
    close(table(cv.path), glmnet["cv_path"])
    close([cv.mean, cv.se], [glmnet["cvm"], glmnet["cvsd"]])
    close([cv.best.param, cv.one_se.param], glmnet["choices"])
    close(np.append(cv.one_se.intercept, cv.one_se.coef), glmnet["cv_coef"])
    close(cv.one_se.predict(X), glmnet["cv_predicted"])


@row("nfolds, set.seed(1)")
def test_shuffled_folds(glmnet):
    def errors(seed):
        options = {"folds": 5, "key": jax.random.key(seed), "error": lambda y, _: y}
        return np.asarray(
            jaxreg.cross_validate(jaxreg.lasso, X, y, LAMS, **options).fold_errors[:, 0]
        )

    # y is whole, so each fold's mean of it shows how many rows that fold has.
    totals = errors(1)[:, None] * np.unique(glmnet["fold_sizes"])
    sizes = np.unique(glmnet["fold_sizes"])[np.abs(totals - totals.round()).argmin(1)]
    assert_array_equal(np.sort(sizes), glmnet["fold_sizes"])
    assert_array_equal(errors(1), errors(1))
    assert (errors(1) != errors(2)).all()


@row(
    'type.measure = "mse", "mae"',
    'type.measure = "deviance"',
    'type.measure = "class", "auc", "C"',
)
@pytest.mark.filterwarnings("ignore:The best lam")
def test_measures(glmnet):
    close(curve(y, LAMS, error="squared").mean, glmnet["cvm"])
    close(curve(y, LAMS, error="absolute").mean, glmnet["mae"])
    close(curve(COUNTS, SMALL_LAMS, loss="poisson").mean, glmnet["poisson_deviance"])
    close(curve(COUNTS, SMALL_LAMS, loss="poisson", error="squared").mean, glmnet["poisson_mse"])
    for measure, error, times in [
        ("mse", "squared", 2),
        ("mae", "absolute", 2),
        ("deviance", None, 1),
        ("class", "misclassification", 1),
        ("auc", "auc", 1),
    ]:
        close(
            times * curve(LABELS, SMALL_LAMS, loss="logistic", error=error).mean,
            glmnet[f"binomial_{measure}"],
        )


@row("model.matrix(~ ., frame)[, -1]", "makeX(frame)")
def test_coded_factors(glmnet):
    assert_array_equal(jaxreg.dummies(FRAME, drop_first=True).X, glmnet["model_matrix"])
    assert_array_equal(jaxreg.dummies(FRAME).X, glmnet["make_x"])
