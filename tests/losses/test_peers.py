"""Paths, curves and choices beside glmnet, survival, statsmodels and scikit-learn."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxreg
from tests.losses import cases
from tests.losses.cases import OFFSET, RESPONSES, X
from tests.r_peer import run_r

pytestmark = pytest.mark.filterwarnings("ignore:The best lam")
MEASURES = {
    "deviance": "deviance",
    "class": "misclassification",
    "auc": "auc",
    "mse": "squared",
    "mae": "absolute",
    "C": "concordance",
}
GLMNET = """
x <- data[, 1:{p}]; y <- data[, -(1:({p} + 2))]; o <- data[, {p} + 2]
if ("{family}" == "cox") colnames(y) <- c("time", "status")
fit <- function(f, ...) f(x, y, family = "{family}", offset = if (any(o != 0)) o, {more}
                          thresh = 1e-15, maxit = 1e7, ...)
lams <- c({lams}); path <- fit(glmnet, lambda = lams)
beta <- if (is.list(path$beta)) do.call(rbind, path$beta) else path$beta
results <- list(top = fit(glmnet, nlambda = 5, lambda.min.ratio = 0.5)$lambda[1])
results$beta <- as.matrix(beta)
if (!is.null(path$a0)) results$a0 <- as.matrix(path$a0)
for (measure in c({measures})) {{
  cv <- fit(cv.glmnet, lambda = lams, foldid = data[, {p} + 1] + 1, type.measure = measure)
  results[[measure]] <- c(cv$lambda.min, cv$lambda.1se, cv$cvm, cv$cvsd)
}}
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "family", "measures", "options"),
    [
        ("biopsy", "binomial", "deviance class auc", {"loss": "logistic"}),
        ("pbc", "cox", "deviance C", {"loss": "cox", "ties": "breslow"}),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("saheart", "binomial", "deviance class auc mse mae", {"loss": "logistic"}),
                ("ships", "poisson", "deviance mse mae", {"loss": "poisson"}),
                ("fgl", "multinomial", "deviance class mse mae", {"loss": "multinomial"}),
                ("fgl", "multinomial", "deviance", {"loss": "multinomial", "grouped": True}),
            ]
        ),
    ],
)
def test_paths_and_cross_validation_match_glmnet(tmp_path, name, family, measures, options):
    X, y, by_row = cases.load(name)
    options, (n, p) = options | by_row, X.shape
    path = jaxreg.lasso(X, y, n_lam=12, lam_min_ratio=0.1 if name == "fgl" else 0.02, **options)
    # Just below λ_max, the folds' models are not tied by being null.
    lams, folds = 0.8 * np.asarray(path.param), np.arange(n) % 3
    coded = pd.get_dummies(y).to_numpy(float) if "nomial" in family else y
    script = GLMNET.format(
        p=p,
        family=family,
        more='type.multinomial = "grouped",' * options.get("grouped", False),
        lams=", ".join(map(repr, lams.tolist())),
        measures=", ".join(map(repr, measures.split())),
    )
    data = np.column_stack([X, folds, by_row.get("offset", np.zeros(n)), coded])
    theirs = run_r(tmp_path, "glmnet", script, data)
    assert path.param[0] == pytest.approx(theirs["top"], rel=1e-6)

    for measure in measures.split():
        cv = jaxreg.cross_validate(
            jaxreg.lasso, X, y, lams, folds=folds, error=MEASURES[measure], **options
        )
        # For two classes, glmnet adds the errors in both probabilities.
        times = 2 if family == "binomial" and measure in ("mse", "mae") else 1
        assert_allclose(times * cv.mean, theirs[measure][2:14], rtol=2e-4, err_msg=measure)
        assert_allclose(times * cv.se, theirs[measure][14:], rtol=5e-3, err_msg=measure)
        assert_allclose([cv.best.param, cv.one_se.param], theirs[measure][:2], err_msg=measure)
    spread = np.tile(X.std(ddof=0), theirs["beta"].size // (12 * p))[:, None]
    ours = np.asarray(cv.path.coef).T.reshape(-1, 12)
    assert_allclose(ours * spread, theirs["beta"] * spread, atol=1e-4)
    if family != "cox":
        assert_allclose(np.asarray(cv.path.intercept).T, theirs["a0"], rtol=1e-3, atol=1e-3)


COXPH = """
x <- data[, 1:8]; g <- data[, 9]; o <- data[, 10]; w <- data[, 11]
y <- if (ncol(data) == 13) Surv(data[, 12], data[, 13]) else
  Surv(data[, 12], data[, 13], data[, 14])
fit <- coxph(y ~ x + strata(g) + offset(o), weights = w, ties = "{ties}", eps = 1e-11)
curves <- survfit(fit, newdata = list(x = x[1:2, ], g = g[1:2], o = o[1:2]), se.fit = FALSE)
results <- list(coef = coef(fit), concordance = fit$concordance[6],
                curves = summary(curves, times = c(8, 20.5, 30), extend = TRUE)$surv)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ties", "late_entry", "weighted"),
    [
        ("efron", True, False),
        *(
            pytest.param(*case, marks=pytest.mark.thorough)
            for case in [("efron", False, True), ("efron", False, False), ("breslow", True, True)]
        ),
    ],
)
def test_cox_and_its_survival_curves_match_coxph(tmp_path, ties, late_entry, weighted):
    X, y, _ = cases.load("pbc")
    X, rng = X.to_numpy(float), np.random.default_rng(0)
    if late_entry:
        y = np.column_stack([np.floor(y[:, 0] * rng.random(len(y)) / 2), y])
    strata, offset = np.arange(len(y)) % 3, 0.2 * rng.normal(size=len(y))
    weights = rng.uniform(0.5, 2, len(y)) if weighted else np.ones(len(y))
    data = np.column_stack([X, strata, offset, weights, y])
    theirs = run_r(tmp_path, "survival", COXPH.format(ties=ties), data)

    names = np.array(["a", "b", "c"])[strata]
    by_row = {"strata": names, "offset": offset, "weights": weights}
    fit = jaxreg.lasso(X, y, 0.0, loss="cox", ties=ties, **by_row)
    assert_allclose(fit.coef, theirs["coef"], rtol=1e-6)
    assert fit.intercept == 0
    hazard = jaxreg.baseline_hazard(fit, X, y, **by_row)
    curves = hazard.survival(X[:2], [8, 20.5, 30], strata=names[:2], offset=offset[:2])
    assert_allclose(curves.ravel(), theirs["curves"], rtol=1e-6)
    every = [(np.ones(len(y), bool),) * 2]
    cv = jaxreg.cross_validate(
        jaxreg.lasso, X, y, 0.0, loss="cox", ties=ties, folds=every, error="concordance", **by_row
    )
    assert cv.mean == pytest.approx(theirs["concordance"], rel=1e-9)
    with pytest.raises(ValueError, match="label 'd', which the fit has not seen"):
        hazard.survival(X[:1], strata=["d"], offset=0)


@pytest.mark.parametrize(
    ("loss", "family"),
    [
        ("poisson", sm.families.Poisson()),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("logistic", sm.families.Binomial()),
                ("gamma", sm.families.Gamma(sm.families.links.Log())),
                ("tweedie", sm.families.Tweedie(var_power=1.5)),
            ]
        ),
    ],
)
def test_the_unpenalised_fit_and_its_criteria_match_statsmodels(loss, family):
    y = RESPONSES[loss]
    fit = jaxreg.lasso(X, y, 0.0, loss=loss, offset=OFFSET)
    theirs = sm.GLM(y, sm.add_constant(X), family, offset=OFFSET).fit(
        tol=1e-14, tol_criterion="params"
    )
    assert_allclose(np.append(fit.intercept, fit.coef), theirs.params, atol=1e-7)
    assert_allclose(fit.predict(X, kind="response", offset=OFFSET), theirs.mu, rtol=1e-6)
    criteria = jaxreg.criteria(fit, X, y, offset=OFFSET)
    assert criteria.noise_variance == pytest.approx(theirs.scale, rel=1e-6)
    assert criteria.aic == pytest.approx(theirs.deviance / theirs.scale + 14, rel=1e-6)
    assert criteria.bic == pytest.approx(theirs.deviance / theirs.scale + 7 * np.log(60), rel=1e-6)
    explained = 1 - (theirs.deviance / 53) / (theirs.null_deviance / 59)
    assert criteria.adjusted_r2 == pytest.approx(explained, rel=1e-6)
