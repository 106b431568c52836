"""Time and peak memory at ten times each size of a problem."""

import multiprocessing
import resource
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxreg
from benchmarks import losses, ours, problems, report, sparse
from benchmarks.worker import timed


def _path(n: int, p: int, depth: float) -> tuple[Callable[[], Any], int]:
    data = problems.path(n, p, 0.3, 20, depth)
    return ours.lasso(data), data["X"].nbytes + 100 * p * 8


def _errors(key: jax.Array) -> dict[str, jax.Array]:
    X, y, coef, _ = jaxreg.studies.simulate(key, 100, 31, correlation=0.85, nonzero=10)
    return {"lasso": jaxreg.studies.squared_error(jaxreg.lasso(X, y), coef)}


def _study(count: int) -> tuple[Callable[[], Any], int]:
    key = jax.random.key(0)
    return lambda: jaxreg.studies.run(_errors, key, count, progress=False).mean["lasso"], 0


def _logistic(rows: int) -> tuple[Callable[[], Any], int]:
    X, y, loss, depth = losses.drawn(rows, 100, 0.3, "logistic", 1e-2)
    return lambda: jaxreg.lasso(X, y, loss=loss, lam_min_ratio=depth).coef, X.nbytes


def _sparse(count: int) -> tuple[Callable[[], Any], int]:
    X, y, _, lams = sparse.draw(20_000, 100_000, count, "squared")
    return lambda: jaxreg.lasso(X, y, lams, standardize=False).coef, 12 * X.nnz + 800 * X.shape[1]


def _targets(count: int) -> tuple[Callable[[], Any], int]:
    rng, lams = np.random.default_rng(0), np.geomspace(1e4, 1, 20)
    X, Y = rng.normal(size=(5000, 200)), rng.normal(size=(5000, count))
    Y += X @ rng.normal(size=(200, count)) / 10
    return (
        lambda: jaxreg.leave_one_out(jaxreg.ridge, X, Y, lams, per_output=True).best.coef,
        X.nbytes + Y.nbytes,
    )


CASES = {
    "rows, p = 200": (20_000, lambda size: _path(size, 200, 1e-3)),
    "columns, n = 200": (10_000, lambda size: _path(200, size, 1e-2)),
    "replicates of a study": (5_000, _study),
    "rows of a logistic path, p = 100": (5_000, _logistic),
    "non-zeros of 20,000 × 100,000": (200_000, _sparse),
    "targets of ridge, 5,000 × 200": (100, _targets),
}


def _measure(name: str, size: int) -> list[str]:
    call, nbytes = CASES[name][1](size)
    seconds = float(np.median(timed(call, repeats=5, budget=2)[1][1:]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e3)
    held = f"{nbytes / 1e6:,.0f} MB" if nbytes else "-"
    return [name, f"{size:,}", report.duration(seconds), f"{megabytes:,.0f} MB", held]


def main() -> None:
    """Runs each size in a new process, so that the peak is its own."""
    sizes = [(name, size * factor) for name, (size, _) in CASES.items() for factor in (1, 10)]
    sizes = [size for size in sizes if all(word in size[0] for word in sys.argv[1:])]
    print(report.machine(), "what grows | size | time | peak | X and the result", sep="\n")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for size in sizes:
            print(" | ".join(pool.apply(_measure, size)), flush=True)


if __name__ == "__main__":
    main()
