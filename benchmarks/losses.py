"""Times lasso paths of the other losses beside glmnet at its defaults.

    python -m benchmarks.losses [names]

The error is the worst breach of the optimality conditions along the path, over λ.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from scipy.special import expit, softmax
from sklearn.datasets import load_digits

import jaxreg

_RUNS = 3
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

Problem = tuple[np.ndarray, np.ndarray, str, float]


def _standardized(X: np.ndarray) -> np.ndarray:
    X = X[:, X.std(0) > 0]
    return (X - X.mean(0)) / X.std(0)


def _drawn(rows: int, p: int, correlation: float, loss: str, depth: float) -> Problem:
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
    "logistic-tall": lambda: _drawn(10_000, 200, 0.5, "logistic", 1e-3),
    "logistic-wide": lambda: _drawn(200, 10_000, 0.3, "logistic", 1e-2),
    "poisson": lambda: _drawn(2000, 500, 0.3, "poisson", 1e-2),
    "multinomial": _digits,
    "cox": lambda: _drawn(2000, 500, 0.3, "cox", 1e-2),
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


def _glmnet(problem: Problem, lams: np.ndarray) -> tuple[float, float]:
    X, y, loss, _ = problem
    (rows, p), classes = X.shape, y.shape[1] if loss == "multinomial" else 1
    family = "binomial" if loss == "logistic" else loss
    script = _GLMNET.format(rows=rows, p=p, size=y.size, family=family, runs=_RUNS)
    with tempfile.TemporaryDirectory() as folder:
        for name, values in {"X": X, "y": y, "lam": lams}.items():
            values.T.tofile(Path(folder, name))
        Path(folder, "run.R").write_text(script)
        run = subprocess.run(["Rscript", "run.R"], cwd=folder, capture_output=True, check=True)
        coefs = np.fromfile(Path(folder, "coef")).reshape(classes, -1, p).transpose(1, 2, 0)
        levels = np.zeros(len(coefs)) if loss == "cox" else np.fromfile(Path(folder, "intercept"))
    error = _breach(problem, lams, coefs.squeeze(), levels.reshape(len(coefs), -1))
    return float(run.stdout.split()[-1]), error


def _row(name: str) -> str:
    X, y, loss, depth = problem = PROBLEMS[name]()
    null = np.zeros(len(y)) if loss == "cox" else y.mean(0)
    residuals = _residuals(y, null, loss) if loss == "cox" else y - null
    lams = np.abs(X.T @ residuals).max() / len(y) * np.geomspace(1, depth, 100)
    # glmnet has only Breslow's rule.
    ties, seconds = "breslow" if loss == "cox" else None, []
    for _ in range(_RUNS + 1):
        began = time.perf_counter()
        fit = jax.block_until_ready(jaxreg.lasso(X, y, lams, loss=loss, ties=ties))
        seconds.append(time.perf_counter() - began)
    ours = statistics.median(seconds[1:])
    error = _breach(problem, lams, np.asarray(fit.coef), np.asarray(fit.intercept))
    row = f"| {name} | {ours:.2f} s | {error:.0e} | {seconds[0]:.1f} s |"
    if not shutil.which("Rscript"):
        return f"{row} R is missing | | |"
    theirs, their_error = _glmnet(problem, lams)
    return f"{row} {theirs:.2f} s | {their_error:.0e} | **{theirs / ours:.2f}×** |"


def main() -> None:
    """Prints a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PROBLEMS), help=", ".join(PROBLEMS))
    jax.config.update("jax_enable_x64", True)
    print("| path | jaxreg | error | first call | glmnet | error | ratio |\n" + "|---" * 7 + "|")
    for name in parser.parse_args().names:
        missing = name == "logistic-spam" and not _SPAM.exists()
        print(f"| {name} | JAXREG_DATA has no spam.data |" if missing else _row(name), flush=True)


if __name__ == "__main__":
    main()
