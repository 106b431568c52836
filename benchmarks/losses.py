"""Lasso paths of the other losses, beside glmnet and adelie at their defaults.

The error is the worst breach of the optimality conditions along the path, over λ.
"""

import functools
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.special import expit, softmax
from sklearn.datasets import load_digits

import jaxreg
from benchmarks.race import Outcome, Run, run_script, timed_run

_RUNS = 5
_SPAM = Path(os.environ.get("JAXREG_DATA", Path(__file__).parents[2] / "shared/data"), "spam.data")
_GLMNET = """
suppressMessages(library(glmnet))
load <- function(name, count) readBin(name, "double", count)
X <- matrix(load("X", {rows} * {p}), {rows})
y <- drop(matrix(load("y", {size}), {rows}))
if ("{family}" == "cox") colnames(y) <- c("time", "status")
lam <- load("lam", 100)
seconds <- numeric({runs})
for (i in 1:{runs}) seconds[i] <- system.time(fit <- glmnet(X, y, "{family}", lambda = lam))[3]
beta <- if (is.list(fit$beta)) fit$beta else list(fit$beta)
writeBin(unlist(lapply(beta, as.vector)), "coef")
writeBin(as.double(fit$a0), "intercept")
cat(median(seconds))
"""

_ADELIE = """
import time, adelie, numpy as np
X, y = (np.fromfile(name).reshape(-1, {rows}).T for name in "Xy")
y, lam, seconds = np.ascontiguousarray(y.squeeze()), np.fromfile("lam"), []
if "{family}" == "cox":
    glm = adelie.glm.cox(0 * y[:, 0], y[:, 0].copy(), y[:, 1].copy(), tie_method="breslow")
else:
    glm = adelie.glm.{family}(y)
for _ in range({runs}):
    began = time.perf_counter()
    fit = adelie.grpnet(X, glm, lmda_path=lam, intercept="{family}" != "cox",
                        early_exit=False, progress_bar=False)
    seconds.append(time.perf_counter() - began)
fit.betas.toarray().tofile("coef")
fit.intercepts.tofile("intercept")
print(np.median(seconds))
"""

Problem = tuple[np.ndarray, np.ndarray, str, float]


def _standardized(X: np.ndarray) -> np.ndarray:
    X = X[:, X.std(0) > 0]
    return (X - X.mean(0)) / X.std(0)


def drawn(rows: int, p: int, correlation: float, loss: str, depth: float) -> Problem:
    """Twenty columns carry the signal."""
    rng = np.random.default_rng(0)
    own, common = rng.normal(size=(rows, p)), rng.normal(size=(rows, 1))
    X = _standardized(np.sqrt(1 - correlation) * own + np.sqrt(correlation) * common)
    signal = X[:, rng.choice(p, 20, replace=False)] @ rng.normal(size=20)
    signal /= signal.std()
    if loss == "logistic":
        return X, 1.0 * (rng.random(rows) < expit(3 * signal)), loss, depth
    if loss == "poisson":
        return X, 1.0 * rng.poisson(np.exp(signal)), loss, depth
    death, leaving = rng.exponential(np.exp(-signal)), rng.exponential(3, rows)
    times = np.ceil(50 * np.minimum(death, leaving))
    return X, np.column_stack([times, death < leaving]), loss, depth


def _spam() -> Problem:
    table = np.loadtxt(_SPAM)
    return _standardized(np.log(table[:, :-1] + 0.1)), table[:, -1], "logistic", 1e-3


def _digits() -> Problem:
    X, labels = load_digits(return_X_y=True)
    return _standardized(X), np.eye(10)[labels], "multinomial", 1e-2


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "logistic-spam": _spam,
    "logistic-tall": lambda: drawn(10_000, 200, 0.5, "logistic", 1e-3),
    "logistic-wide": lambda: drawn(200, 10_000, 0.3, "logistic", 1e-2),
    "poisson": lambda: drawn(2000, 500, 0.3, "poisson", 1e-2),
    "multinomial": _digits,
    "cox": lambda: drawn(2000, 500, 0.3, "cox", 1e-2),
}


def _residuals(y: np.ndarray, link: np.ndarray, loss: str) -> np.ndarray:
    if loss == "cox":
        risk, at_risk = np.exp(link), 1.0 * (y[None, :, 0] >= y[:, :1])
        return y[:, 1] - risk * ((y[:, 1] / (at_risk @ risk)) @ at_risk)
    means = {"logistic": expit, "poisson": np.exp, "multinomial": lambda link: softmax(link, 1)}
    return y - means[loss](link)


def _breach(problem: Problem, lams: np.ndarray, coefs: np.ndarray, levels: np.ndarray) -> float:
    X, y, loss, _ = problem
    worst = 0.0
    for lam, coef, level in zip(lams, coefs, levels, strict=False):
        pull = X.T @ _residuals(y, X @ coef + level, loss) / len(y) / lam
        worst = max(worst, np.where(coef != 0, abs(pull - np.sign(coef)), abs(pull) - 1).max())
    return worst


def _peer(name: str, script: str, problem: Problem, lams: np.ndarray) -> Run:
    X, y, loss, _ = problem
    (rows, p), classes = X.shape, y.shape[1] if loss == "multinomial" else 1
    family = "binomial" if loss == "logistic" else loss

    def error(coefs: np.ndarray, levels: np.ndarray) -> float:
        coefs = coefs.reshape(classes, -1, p).transpose(1, 2, 0)
        levels = np.zeros(len(coefs)) if loss == "cox" else levels
        return _breach(problem, lams, coefs.squeeze(), levels.reshape(len(coefs), -1))

    script = script.format(rows=rows, p=p, size=y.size, family=family, runs=_RUNS)
    return run_script(name, script, {"X": X.T, "y": y.T, "lam": lams}, error)


def grid(problem: Problem) -> np.ndarray:
    """100 values of λ."""
    X, y, loss, depth = problem
    residuals = _residuals(y, np.zeros(len(y)), loss) if loss == "cox" else y - y.mean(0)
    return np.abs(X.T @ residuals).max() / len(y) * np.geomspace(1, depth, 100)


def race(make: Callable[[], Problem]) -> Outcome:
    """On the problem that `make` gives."""
    X, y, loss, _ = problem = make()
    # glmnet has only Breslow's rule.
    lams, ties = grid(problem), "breslow" if loss == "cox" else None
    ours, fit = timed_run("jaxreg", lambda: jaxreg.lasso(X, y, lams, loss=loss, ties=ties), _RUNS)
    error = _breach(problem, lams, np.asarray(fit.coef), np.asarray(fit.intercept))
    peers = [_peer("glmnet", _GLMNET, problem, lams)]
    # adelie always groups the classes, which is another problem.
    peers += [] if loss == "multinomial" else [_peer("adelie", _ADELIE, problem, lams)]
    return Outcome(ours._replace(error=error), peers)


ROWS = {name: functools.partial(race, make) for name, make in PROBLEMS.items()}
