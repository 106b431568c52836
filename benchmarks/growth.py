"""Time and peak memory at ten times the rows, the columns and the replicates."""

import multiprocessing
import resource
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxreg
from benchmarks import ours, problems, report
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


CASES = {
    "rows, p = 200": (20_000, lambda size: _path(size, 200, 1e-3)),
    "columns, n = 200": (10_000, lambda size: _path(200, size, 1e-2)),
    "replicates of a study": (5_000, _study),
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
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.starmap(_measure, sizes, chunksize=1)
    headers = ["what grows", "size", "time", "peak of the process", "X and the result"]
    print(report.machine(), report.table(headers, rows), sep="\n\n")


if __name__ == "__main__":
    main()
