"""Times paths on a sparse X beside glmnet, celer and adelie at their defaults.

    python -m benchmarks.sparse [names] [--adelie PYTHON]

Column frequencies fall as 1/rank, and 50 columns carry the signal: any 50, or with `common`, 50 of
the first 1,000. Every solver gets the columns scaled to unit variance. The error is the worst
breach of the optimality conditions along the path, over λ.
"""

import argparse
import resource
import shutil
import statistics
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse
from scipy.special import expit

import jaxreg

_RUNS, _SIGNALS, _DEPTH, _PEER_SECONDS = 3, 50, 5e-2, 60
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
    for lam, coef, level in zip(lams, coefs, levels, strict=False):
        link = X @ coef + level
        pull = X.T @ (y - (link if loss == "squared" else expit(link))) / len(y) / lam
        worst = max(worst, np.where(coef != 0, abs(pull - np.sign(coef)), abs(pull) - 1).max())
    return worst


def _timed(call: Callable[[], Any], runs: int = _RUNS) -> tuple[float, Any]:
    seconds, result = [], None
    for _ in range(runs):
        del result
        began = time.perf_counter()
        result = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - began)
    return statistics.median(seconds), result


def _ours(problem: Problem) -> tuple[float, float, jaxreg.Fit]:
    X, y, loss, lams = problem

    def call() -> jaxreg.Fit:
        return jaxreg.lasso(X, y, lams, loss=loss, standardize=False)

    return _timed(call, 1)[0], *_timed(call)


def _in_process(problem: Problem, program: str, script: str) -> tuple[float, float]:
    X, y, loss, lams = problem
    family = "gaussian" if loss == "squared" else "binomial"
    text = script.format(rows=len(y), p=X.shape[1], count=X.nnz, family=family, runs=_RUNS)
    arrays = {"data": X.data, "indices": X.indices, "indptr": X.indptr, "y": y, "lam": lams}
    with tempfile.TemporaryDirectory() as folder:
        for name, values in arrays.items():
            values.tofile(Path(folder, name))
        Path(folder, "script").write_text(text)
        run = subprocess.run(
            [program, "script"], cwd=folder, capture_output=True, check=True, timeout=_PEER_SECONDS
        )
        coefs = np.fromfile(Path(folder, "coef")).reshape(-1, X.shape[1])
        error = _breach(problem, coefs, np.fromfile(Path(folder, "intercept")))
    return float(run.stdout.split()[-1]), error


def _celer(problem: Problem) -> tuple[float, float]:
    from celer import celer_path

    X, y, _, lams = problem
    means = X.mean(0).A1
    centring = {"X_offset": means, "X_scale": np.ones_like(means)}
    seconds, found = _timed(
        lambda: celer_path(X, y - y.mean(), "lasso", alphas=lams, **centring), 1
    )
    return seconds, _breach(problem, found[1].T, y.mean() - means @ found[1])


def _peers(problem: Problem, adelie: str | None) -> Iterator[tuple[str, Any]]:
    """celer's logistic path has no intercept, so it runs on least squares alone."""
    peers = {
        "glmnet": shutil.which("Rscript") and (lambda: _in_process(problem, "Rscript", _GLMNET)),
        "adelie": adelie and (lambda: _in_process(problem, adelie, _ADELIE)),
        **({"celer": lambda: _celer(problem)} if problem.loss == "squared" else {}),
    }
    for name, run in peers.items():
        try:
            yield name, run() if run else "missing"
        except ImportError:
            yield name, "missing"
        except subprocess.TimeoutExpired:
            yield name, f"over {_PEER_SECONDS} s for {_RUNS} runs"


def _path(name: str, adelie: str | None) -> None:
    loss, _, common = name.partition("-")
    problem = draw(20_000, 100_000, 2_000_000, loss, 1000 if common else None)
    first, ours, fit = _ours(problem)
    error = _breach(problem, np.asarray(fit.coef), np.asarray(fit.intercept))
    print(
        f"{name}: {ours:.2f} s, error {error:.0e}, first call {first:.1f} s, up to "
        f"{int(fit.df.max()):,} columns, {int(fit.n_iter.sum()):,} products, {_peak()}"
    )
    for peer, found in _peers(problem, adelie):
        said = found
        if not isinstance(found, str):
            said = f"{found[0]:.2f} s, error {found[1]:.0e}, ratio {found[0] / ours:.2f}"
        print(f"  {peer}: {said}", flush=True)


def _one() -> None:
    """liblinear penalises its intercept, so neither has one."""
    from sklearn.linear_model import LogisticRegression

    X, y, loss, lams = draw(5000, 50_000, 170_000, "logistic", 1000)
    options = {"loss": loss, "intercept": False, "standardize": False}
    first = _timed(lambda: jaxreg.lasso(X, y, lams[50], **options), 1)[0]
    ours = _timed(lambda: jaxreg.lasso(X, y, lams[50], **options))[0]
    peer = LogisticRegression(C=1 / (lams[50] * len(y)), l1_ratio=1, solver="liblinear")
    with warnings.catch_warnings(action="ignore"):
        theirs = _timed(lambda: peer.set_params(fit_intercept=False).fit(X, y))[0]
    print(f"one: {ours:.3f} s, first call {first:.1f} s; liblinear {theirs:.3f} s")


def _growth() -> None:
    counts = 200_000, 2_000_000
    small, large = (_ours(draw(20_000, 100_000, count, "squared"))[1] for count in counts)
    print(f"growth: {small:.2f} s, and {large:.2f} s at ten times the non-zeros")


def _memory() -> None:
    X, y, loss, _ = draw(30_000, 300_000, 2_000_000, "logistic", 1000)
    seconds = _timed(lambda: jaxreg.lasso(X, y, loss=loss, lam_min_ratio=_DEPTH), 1)[0]
    print(f"memory: 30,000 x 300,000 in {seconds:.1f} s with compiling, {_peak()}")


def _peak() -> str:
    return f"peak of the process {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB"


def main() -> None:
    """Prints each result."""
    others = {"one": _one, "growth": _growth, "memory": _memory}
    names = ["squared", "logistic", "squared-common", "logistic-common", *others]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=names, help=", ".join(names))
    parser.add_argument("--adelie", metavar="PYTHON", help="an interpreter that has adelie")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in options.names:
        others[name]() if name in others else _path(name, options.adelie)


if __name__ == "__main__":
    main()
