"""Paths on a sparse X, beside glmnet, celer and adelie at their defaults.

    python -m benchmarks.sparse [names]     # one λ beside liblinear, and memory

Column frequencies fall as 1/rank, and 50 columns carry the signal: any 50, or with `common`, 50 of
the first 1,000. Every solver gets the columns scaled to unit variance. The error is the worst
breach of the optimality conditions along the path, over λ.
"""

import argparse
import functools
import importlib.util
import resource
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse
from scipy.special import expit

import jaxreg
from benchmarks.race import Outcome, Run, run_script, timed_run
from benchmarks.report import describe

_RUNS, _SIGNALS, _DEPTH = 3, 50, 5e-2
_SIZE = 20_000, 100_000, 2_000_000
_GLMNET = """
suppressMessages(library(glmnet))
load <- function(name, count, kind = "double") readBin(name, kind, count)
X <- sparseMatrix(load("indices", {count}, "integer"), p = load("indptr", {p} + 1, "integer"),
                  x = load("data", {count}), dims = c({rows}, {p}), index1 = FALSE)
y <- load("y", {rows}); lam <- load("lam", 100); seconds <- numeric({runs})
for (i in 1:{runs}) seconds[i] <- system.time(
  fit <- glmnet(X, y, "{family}", lambda = lam, standardize = FALSE))[3]
writeBin(as.vector(fit$beta), "coef"); writeBin(as.double(fit$a0), "intercept")
cat(median(seconds))
"""
_ADELIE = """
import time, adelie, numpy as np, scipy.sparse
y, lam, seconds = np.fromfile("y"), np.fromfile("lam"), []
parts = np.fromfile("data"), np.fromfile("indices", "i4"), np.fromfile("indptr", "i4")
X = scipy.sparse.csc_matrix(parts, ({rows}, {p}))
for _ in range({runs}):
    began = time.perf_counter()
    fit = adelie.grpnet(adelie.matrix.sparse(X), adelie.glm.{family}(y), lmda_path=lam,
                        early_exit=False, progress_bar=False)
    seconds.append(time.perf_counter() - began)
fit.betas.toarray().tofile("coef"); fit.intercepts.tofile("intercept")
print(np.median(seconds))
"""


class Problem(NamedTuple):
    X: Any
    y: np.ndarray
    loss: str
    lams: np.ndarray


def draw(rows: int, p: int, count: int, loss: str, among: int | None = None) -> Problem:
    """About `count` non-zeros."""
    rng, rank, top = np.random.default_rng(0), np.arange(1, p + 1), float(count)
    for _ in range(30):
        top *= count / np.minimum(top / rank, rows).sum()
    counts = np.maximum(np.minimum(top / rank, rows).round().astype(int), 1)
    indices = np.concatenate([np.sort(rng.choice(rows, k, replace=False)) for k in counts])
    parts = rng.normal(size=len(indices)), indices.astype("i4"), np.cumsum([0, *counts], dtype="i4")
    X = sparse.csc_matrix(parts, (rows, p))
    X.data /= np.repeat(np.sqrt(X.power(2).mean(0).A1 - X.mean(0).A1 ** 2), counts)
    signal = X[:, rng.choice(among or p, _SIGNALS, replace=False)] @ rng.normal(size=_SIGNALS)
    signal /= signal.std()
    y = signal + rng.normal(size=rows) / np.sqrt(3)
    y = y if loss == "squared" else 1.0 * (rng.random(rows) < expit(3 * signal))
    top = np.abs(X.T @ (y - y.mean())).max() / rows
    return Problem(X, y, loss, top * np.geomspace(1, _DEPTH, 100))


def _breach(problem: Problem, coefs: np.ndarray, levels: np.ndarray) -> float:
    X, y, loss, lams = problem
    worst = 0.0
    for lam, coef, level in zip(lams, coefs.reshape(-1, X.shape[1]), levels, strict=False):
        link = X @ coef + level
        pull = X.T @ (y - (link if loss == "squared" else expit(link))) / len(y) / lam
        worst = max(worst, np.where(coef != 0, abs(pull - np.sign(coef)), abs(pull) - 1).max())
    return worst


def _ours(problem: Problem) -> tuple[Run, jaxreg.Fit]:
    X, y, loss, lams = problem
    return timed_run("jaxreg", lambda: jaxreg.lasso(X, y, lams, loss=loss, standardize=False))


def _peer(name: str, script: str, problem: Problem) -> Run:
    X, y, loss, lams = problem
    family = "gaussian" if loss == "squared" else "binomial"
    text = script.format(rows=len(y), p=X.shape[1], count=X.nnz, family=family, runs=_RUNS)
    arrays = {"data": X.data, "indices": X.indices, "indptr": X.indptr, "y": y, "lam": lams}
    return run_script(
        name,
        text,
        arrays,
        functools.partial(_breach, problem),
    )


def _celer(problem: Problem) -> Run:
    if not importlib.util.find_spec("celer"):
        return Run("celer", None, note="missing")
    from celer import celer_path

    X, y, _, lams = problem
    means = X.mean(0).A1
    centring = {"X_offset": means, "X_scale": np.ones_like(means)}
    run, found = timed_run(
        "celer", lambda: celer_path(X, y - y.mean(), "lasso", alphas=lams, **centring), 0
    )
    return run._replace(error=_breach(problem, found[1].T, y.mean() - means @ found[1]))


def race(loss: str, among: int | None = None, size: tuple[int, int, int] = _SIZE) -> Outcome:
    """`size` is the rows, columns and non-zeros."""
    problem = draw(*size, loss, among)
    ours, fit = _ours(problem)
    print(f"  up to {int(fit.df.max()):,} columns, {int(fit.n_iter.sum()):,} steps, {_peak()}")
    error = _breach(problem, np.asarray(fit.coef), np.asarray(fit.intercept))
    peers = [_peer(*peer, problem) for peer in (("glmnet", _GLMNET), ("adelie", _ADELIE))]
    # celer's logistic path has no intercept.
    peers += [_celer(problem)] if loss == "squared" else []
    return Outcome(ours._replace(error=error), peers)


ROWS = {
    "sparse": functools.partial(race, "squared"),
    "sparse-logistic": functools.partial(race, "logistic"),
    "sparse-common": functools.partial(race, "logistic", 1000),
}


def _one() -> None:
    """liblinear penalises its intercept, so neither has one."""
    from sklearn.linear_model import LogisticRegression

    X, y, loss, lams = draw(5000, 50_000, 170_000, "logistic", 1000)
    options = {"loss": loss, "intercept": False, "standardize": False}
    ours = timed_run("jaxreg", lambda: jaxreg.lasso(X, y, lams[50], **options))[0]
    peer = LogisticRegression(C=1 / (lams[50] * len(y)), l1_ratio=1, solver="liblinear")
    with warnings.catch_warnings(action="ignore"):
        theirs = timed_run("liblinear", lambda: peer.set_params(fit_intercept=False).fit(X, y))[0]
    print(f"one: {describe(ours)}, first call {ours.first:.1f} s; {describe(theirs)}")


def _memory() -> None:
    X, y, loss, _ = draw(30_000, 300_000, 2_000_000, "logistic", 1000)
    run = timed_run("jaxreg", lambda: jaxreg.lasso(X, y, loss=loss, lam_min_ratio=_DEPTH), 0)[0]
    print(f"memory: 30,000 x 300,000 in {run.first:.1f} s with compiling, {_peak()}")


def _peak() -> str:
    return f"peak of the process {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB"


def main() -> None:
    """Prints each result."""
    known = {"memory": _memory, "one": _one}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(known), help=", ".join(known))
    jax.config.update("jax_enable_x64", True)
    for name in parser.parse_args().names:
        known[name]()


if __name__ == "__main__":
    main()
