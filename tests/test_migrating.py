"""The conversions that docs/migrating.md gives, against scikit-learn and glmnet."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import linear_model
from sklearn.preprocessing import StandardScaler

import jaxreg
from tests.datasets import load_arrays

X, y = load_arrays("diabetes")
WEIGHTS = 1.0 + np.arange(len(X)) % 3
FACTOR = [0, 1, 2, 3, 1, np.inf, 1, 0.5, 4, 1]
LAMS = [10.0, 3.0, 1.0, 0.3]
TIGHT = {"tol": 1e-14, "max_iter": 1_000_000}

R_SCRIPT = """
if (!all(sapply(c("glmnet", "jsonlite"), require, character.only = TRUE))) quit(status = 3)
data <- as.matrix(read.csv("data.csv", header = FALSE))
x <- data[, 1:10]; y <- data[, 11]; w <- data[, 12]; lam <- c(10, 3, 1, 0.3)
fit <- function(...) {
  t(as.matrix(coef(glmnet(x, y, lambda = lam, thresh = 1e-22, maxit = 1e7, ...))))
}
cv <- cv.glmnet(x, y, lambda = lam, foldid = (seq_along(y) - 1) %% 5 + 1, thresh = 1e-22)
jsonlite::write_json(list(
  lasso = fit(), grid = glmnet(x, y)$lambda, ridge = fit(alpha = 0, weights = w),
  net = fit(alpha = 0.3, weights = w, penalty.factor = c(0, 1, 2, 3, 1, Inf, 1, 0.5, 4, 1)),
  through_origin = fit(intercept = FALSE),
  cvm = cv$cvm, cvsd = cv$cvsd, choices = c(cv$lambda.min, cv$lambda.1se)
), "glmnet.json", digits = NA)
"""


def table(fit):
    return np.column_stack([fit.intercept, fit.coef])


@pytest.fixture(scope="module")
def from_glmnet():
    page = (Path(__file__).parents[1] / "docs" / "migrating.md").read_text(encoding="utf-8")
    blocks, names = re.findall(r"```python\n(.*?)```", page, re.DOTALL), {}
    exec(next(block for block in blocks if "def from_glmnet" in block), names)
    return names["from_glmnet"]


@pytest.fixture(scope="module")
def glmnet(tmp_path_factory):
    if shutil.which("Rscript") is None:
        pytest.skip("needs R")
    folder = tmp_path_factory.mktemp("glmnet")
    np.savetxt(folder / "data.csv", np.column_stack([X, y, WEIGHTS]), delimiter=",")
    (folder / "fit.R").write_text(R_SCRIPT)
    run = subprocess.run(["Rscript", "fit.R"], cwd=folder, capture_output=True, timeout=600)
    if run.returncode == 3:
        pytest.skip("needs R's glmnet and jsonlite")
    assert run.returncode == 0, run.stderr.decode()
    return json.loads((folder / "glmnet.json").read_text())


def test_conversion_gives_the_fit_that_glmnet_printed(from_glmnet):
    # The intercept and coefficients that R_SCRIPT gives as `net`, at λ = 3.
    printed = [-195.50054, -0.0078235621, -16.774596, 5.3845387, 0.86570629, -0.14286091]
    printed += [0.0, -0.73597736, 4.5209559, 34.00141, 0.40160164]
    fit = from_glmnet(X, y, LAMS, 0.3, FACTOR, WEIGHTS)
    assert_allclose(table(fit)[1], printed, rtol=1e-6)


@pytest.mark.slow
def test_glmnet_elastic_net_and_ridge(glmnet, from_glmnet):
    net = from_glmnet(X, y, LAMS, 0.3, FACTOR, WEIGHTS)
    assert_allclose(table(net), glmnet["net"], rtol=1e-6)
    sd = np.sqrt(np.cov(y, aweights=WEIGHTS, ddof=0))
    ridge = jaxreg.ridge(X, y, WEIGHTS.sum() * np.array(LAMS) / sd, weights=WEIGHTS)
    assert_allclose(table(ridge), glmnet["ridge"], rtol=1e-6)


@pytest.mark.slow
def test_glmnet_lasso_needs_no_conversion(glmnet):
    cv = jaxreg.cross_validate(jaxreg.lasso, X, y, LAMS, folds=np.arange(len(X)) % 5)
    assert_allclose(table(cv.path), glmnet["lasso"], rtol=1e-6)
    assert_allclose([cv.mean, cv.se], [glmnet["cvm"], glmnet["cvsd"]], rtol=1e-6)
    assert_allclose([cv.best.param, cv.one_se.param], glmnet["choices"])
    assert_allclose(jaxreg.lasso(X, y).param[: len(glmnet["grid"])], glmnet["grid"], rtol=1e-9)


@pytest.mark.slow
def test_glmnet_without_an_intercept(glmnet):
    fit = jaxreg.lasso(X / X.std(0), y, LAMS, intercept=False, standardize=False)
    assert_allclose(fit.coef / X.std(0), np.array(glmnet["through_origin"])[:, 1:], rtol=1e-6)


def test_standardize_is_a_standard_scaler(from_glmnet):
    scaler = StandardScaler().fit(X, sample_weight=WEIGHTS)
    peer = linear_model.Lasso(LAMS[1], **TIGHT).fit(scaler.transform(X), y, WEIGHTS)
    fit = from_glmnet(X, y, LAMS, weights=WEIGHTS)
    assert_allclose(fit.coef[1], peer.coef_ / scaler.scale_, rtol=1e-6)


@pytest.mark.slow
def test_multitask_lasso_is_a_group_lasso():
    Y = np.column_stack([y, X[:, 2] * X[:, 8]])
    fit = jaxreg.group_lasso(X, Y, 20.0, multitask=True, standardize=False, tol=1e-12)
    assert_allclose(fit.coef.T, linear_model.MultiTaskLasso(20, **TIGHT).fit(X, Y).coef_, rtol=1e-6)
