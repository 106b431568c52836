"""Times small ridge fits as the heads of a network.

python -m benchmarks.ridge_batches --dtype float32
"""

import argparse
import functools
import statistics
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxreg
from benchmarks import report

Head = Callable[[Array, Array, Array], tuple[Array, Array]]

TASKS, INPUTS, HIDDEN, OUTPUTS, QUERIES = 32, 16, 64, 5, 32
# The rows and the features of one head.
HEADS = (50, 16), (25, 64)


def seconds(call: Callable[[], object]) -> float:
    """How long one call takes, until its result is ready."""
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def by_hand(X: Array, Y: Array, lam: Array) -> tuple[Array, Array]:
    """Ridge with an intercept, by the smaller of its two systems."""
    x_mean, y_mean = X.mean(0), Y.mean(0)
    X, Y, identity = X - x_mean, Y - y_mean, jnp.eye(min(X.shape), dtype=X.dtype)
    if len(X) < X.shape[1]:
        coef = X.T @ jnp.linalg.solve(X @ X.T + lam * identity, Y)
    else:
        coef = jnp.linalg.solve(X.T @ X + lam * identity, X.T @ Y)
    return coef, y_mean - x_mean @ coef


def by_jaxreg(X: Array, Y: Array, lam: Array) -> tuple[Array, Array]:
    """The same model."""
    fit = jaxreg.ridge(X, Y, lam, standardize=False)
    return fit.coef, fit.intercept


def meta_loss(head: Head, rows: int, network: dict[str, Array], X: Array, Y: Array) -> Array:
    """The error on each task's last rows, of a head fitted to a network's features of its first."""

    def of_task(X: Array, Y: Array) -> Array:
        features = jax.nn.relu(jax.nn.relu(X @ network["first"]) @ network["second"])
        coef, intercept = head(features[:rows], Y[:rows], jnp.exp(network["log_lam"]))
        return ((features[rows:] @ coef + intercept - Y[rows:]) ** 2).mean()

    return jax.vmap(of_task)(X, Y).mean()


def heads(dtype: str, runs: int) -> list[list[str]]:
    """The first call, with its tracing and compiling, and a later step of value and gradient."""
    rng, lines = np.random.default_rng(0), []
    for rows, features in HEADS:
        network = {
            "first": rng.normal(size=(INPUTS, HIDDEN)) / INPUTS**0.5,
            "second": rng.normal(size=(HIDDEN, features)) / HIDDEN**0.5,
            "log_lam": np.zeros(()),
        }
        X = rng.normal(size=(TASKS, rows + QUERIES, INPUTS))
        Y = np.tanh(X @ rng.normal(size=(TASKS, INPUTS, OUTPUTS)) / 4)
        inputs = jax.tree.map(lambda a: jnp.asarray(a, dtype), (network, X, Y))
        firsts, steps, calls = {by_hand: [], by_jaxreg: []}, {by_hand: [], by_jaxreg: []}, {}
        for _ in range(runs):
            for head in firsts:
                jax.clear_caches()
                step = jax.jit(jax.value_and_grad(functools.partial(meta_loss, head, rows)))
                firsts[head].append(seconds(functools.partial(step, *inputs)))
                calls[head] = functools.partial(step.lower(*inputs).compile(), *inputs)
        for _ in range(200):
            for head, call in calls.items():
                steps[head].append(seconds(call))
        ours, theirs = (calls[head]()[1]["first"] for head in (by_jaxreg, by_hand))
        error = f"{jnp.abs(ours - theirs).max() / jnp.abs(theirs).max():.0e}"
        lines.append([f"{rows} × {features}", *_compared(firsts), *_compared(steps), error])
    return lines


def _compared(times: dict[Head, list[float]]) -> list[str]:
    hand, ours = (statistics.median(times[head]) for head in (by_hand, by_jaxreg))
    return [report.duration(hand), report.duration(ours), f"{ours / hand:.2f}"]


def main() -> None:
    """The command line."""
    parser = argparse.ArgumentParser("python -m benchmarks.ridge_batches", description=__doc__)
    parser.add_argument("--runs", type=int, default=3, help="how many to take the median of")
    parser.add_argument("--dtype", default="float64", choices=["float32", "float64"])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.dtype == "float64")
    headers = ["head", "first, by hand", "jaxreg", "ratio", "step, by hand", "jaxreg", "ratio"]
    lines = heads(options.dtype, options.runs)
    print(report.machine(), report.table([*headers, "difference"], lines), sep="\n\n")


if __name__ == "__main__":
    main()
