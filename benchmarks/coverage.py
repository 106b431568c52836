"""Measures how often 90% intervals cover their targets after the lasso has selected.

python -m benchmarks.coverage --columns 20 --replicates 10000
"""

import argparse
import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

import jaxreg
from benchmarks import report

ROWS, NONZERO, CORRELATION, LEVEL = 100, 5, 0.5, 0.9
MOST_SELECTED = 32
HEADERS = ["interval", "columns", "covered", "median width", "null p < 0.1", "KS distance"]


def design(p: int, effect: float) -> tuple[np.ndarray, np.ndarray]:
    """Fixed, standardised, autoregressive columns, and evenly spaced equal coefficients."""
    lags = np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    X = np.random.default_rng(0).normal(size=(ROWS, p)) @ np.linalg.cholesky(CORRELATION**lags).T
    beta = np.zeros(p)
    beta[np.arange(NONZERO) * (p // NONZERO)] = effect
    return (X - X.mean(0)) / X.std(0), beta


def stacked(result: jaxreg.Inference | jaxreg.DebiasedLasso | jaxreg.SelectiveInference) -> Array:
    """The ends of the intervals, and the p-values."""
    return jnp.stack([*result.confidence_interval(LEVEL)[2:], result.p_value])


def on_columns(X: np.ndarray, y: Array, selected: Array) -> Array:
    """Least squares on the selected columns. Moving them to the front keeps the problem tall."""
    front = jnp.argsort(~selected)[:MOST_SELECTED]
    found = stacked(jaxreg.ols_inference(jnp.asarray(X)[:, front], y, support=selected[front]))
    found = jnp.where(selected.sum() <= MOST_SELECTED, found[:, 1:], jnp.nan)
    return jnp.full((3, len(selected)), jnp.nan).at[:, front].set(found)


def simulate(X: np.ndarray, beta: np.ndarray, replicates: int) -> dict[str, np.ndarray]:
    """For each kind of interval, the ends and the p-values: (replicates, 3, p)."""
    p, half = len(beta), ROWS // 2
    lam = np.sqrt(np.log(p) / ROWS)
    debiased = functools.partial(jaxreg.debiased_lasso, X, nodewise=jaxreg.nodewise_lasso(X))

    def experiment(key: Array) -> dict[str, Array]:
        y = X @ beta + jax.random.normal(key, (ROWS,))
        exact = jaxreg.selective_inference(X, y, lam, noise_variance=1.0)
        first = jaxreg.lasso(X[:half], y[:half], lam * 2**0.5).coef != 0
        return {
            "naive": on_columns(X, y, exact.selected),
            "sample splitting": on_columns(X[half:], y[half:], first),
            "selective, σ known": stacked(exact),
            "selective": stacked(jaxreg.selective_inference(X, y, lam)),
            "debiased": stacked(debiased(y)),
            "debiased, no refit": stacked(debiased(y, refit=False)),
        }

    return jax.device_get(jaxreg.replicate(experiment, jax.random.key(0), replicates))


def projections(X: np.ndarray, beta: np.ndarray, selected: np.ndarray) -> np.ndarray:
    """For each replicate, the mean of y regressed on the columns that it selected."""
    X, targets = X - X.mean(0), np.zeros(selected.shape)
    gram = X.T @ X
    products = gram @ beta
    for target, on in zip(targets, selected, strict=True):
        target[on] = np.linalg.solve(gram[np.ix_(on, on)], products[on])
    return targets


def summary(found: np.ndarray, targets: np.ndarray, counted: np.ndarray) -> list[str]:
    """The coverage and width of the `counted` intervals, and the p-values whose null is true."""
    lower, upper, p_value = (found[:, i][counted] for i in range(3))
    targets = np.broadcast_to(targets, counted.shape)[counted]
    null = p_value[np.abs(targets) < 1e-9]
    cells = [
        f"{np.mean((lower <= targets) & (targets <= upper)):.1%}",
        f"{np.median(upper - lower):.2f}",
    ]
    if len(null) < 100:
        return [*cells, "", ""]
    return [*cells, f"{np.mean(null < 0.1):.1%}", f"{stats.kstest(null, 'uniform').statistic:.3f}"]


def main() -> None:
    """The command line."""
    parser = argparse.ArgumentParser("python -m benchmarks.coverage", description=__doc__)
    parser.add_argument("--columns", type=int, default=20)
    parser.add_argument("--replicates", type=int, default=10_000)
    parser.add_argument("--effect", type=float, default=0.4, help="each true coefficient, over σ")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    X, beta = design(options.columns, options.effect)
    start = time.perf_counter()
    results, lines = simulate(X, beta, options.replicates), []
    seconds = time.perf_counter() - start
    for name, found in results.items():
        has = ~np.isnan(found[:, 2])
        if name.startswith("debiased"):
            lines.append([name, "true", *summary(found, beta, has & (beta != 0))])
            lines.append([name, "noise", *summary(found, beta, has & (beta == 0))])
        else:
            rows = X[ROWS // 2 :] if name == "sample splitting" else X
            lines.append([name, "selected", *summary(found, projections(rows, beta, has), has)])
    timing = f"{options.replicates:,} replicates in {seconds:.0f} s, with compiling."
    print(report.machine(), report.table(HEADERS, lines), timing, sep="\n\n")


if __name__ == "__main__":
    main()
