"""Checks the lasso's solver="auto" against our other solvers and the peers, on many shapes."""

import argparse
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import accuracy, ours, problems, report
from benchmarks.peers import python as peers
from benchmarks.problems import Arrays
from benchmarks.race import Run, Track, fastest_accurate
from benchmarks.worker import timed
from benchmarks.workloads import GLMNET

SHAPES = (50, 5), (100, 100), (50, 500), (2000, 500), (100_000, 50), (400, 4000), (100, 50_000)
CORRELATIONS = 0, 0.5, 0.95
SOLVERS = "auto", "homotopy", "cd", "prox"
# A peer that needs more sweeps or seconds than this is far from being the fastest.
_SWEEPS = 300
_GLMNET_SECONDS = 2.5


def cases(shapes: list[tuple[int, int]]) -> Iterator[tuple[str, Arrays]]:
    """A path and one λ, a tenth of λ_max, for each data set."""
    for name, (X, y) in _data_sets(shapes):
        yield f"{name}, path", problems.with_grid(X, y, 1e-3 if len(X) > X.shape[1] else 1e-2)
        yield f"{name}, one λ", problems.with_grid(X, y, 0.1, 1)


def _data_sets(shapes: list[tuple[int, int]]) -> Iterator[tuple[str, tuple[np.ndarray, ...]]]:
    for n, p in shapes:
        for rho in CORRELATIONS:
            drawn = problems.draw(np.random.default_rng(1), n, p, rho, min(p, 20))
            yield f"{n:,} × {p:,}, ρ {rho}", drawn
    spam = Path(os.environ.get("JAXREG_DATA", "."), "spam.data")
    if spam.exists():
        values = np.loadtxt(spam)
        values = (values - values.mean(0)) / values.std(0)
        yield "spam", (np.ascontiguousarray(values[:, :-1]), values[:, -1].copy())


def _run(name: str, call: Callable[[], np.ndarray], data: Arrays) -> Run:
    # Enough calls that the first few, which may wait for fresh memory, do not set the median.
    answer, seconds = timed(call, repeats=25, budget=1.5)
    shape = *data["X"].shape, len(data["lams"])
    print(name, shape, report.duration(min(seconds)), file=sys.stderr, flush=True)
    return Run(name, None, float(np.median(seconds[1:])), error=accuracy.lasso_gap(data, answer))


def _peer_runs(data: Arrays) -> list[Run]:
    runs = [_run("lars_path", peers.lars_path(data, None), data)]
    runs.append(_run("lasso_path", peers.enet_path(data, 4e-7, max_iter=_SWEEPS), data))
    measure = partial(accuracy.lasso_gap, data)
    glmnet = Track(data, _GLMNET_SECONDS, budget=0.1).run(GLMNET, 1e-15, measure)
    return [*runs, glmnet]


def main() -> None:
    """The command line."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sweep", description=__doc__)
    parser.add_argument("shapes", nargs="*", metavar="NxP")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS[1:], default=SOLVERS[1:])
    parser.add_argument("--no-peers", action="store_true")
    options = parser.parse_args()
    shapes = [tuple(map(int, shape.split("x"))) for shape in options.shapes] or SHAPES
    warnings.simplefilter("ignore")

    # The peers come last, since the threads of their BLAS keep spinning after a call.
    solvers = "auto", *options.solvers
    ours_by_case = [
        [_run(s, ours.lasso(data, s), data) for s in solvers] for _, data in cases(shapes)
    ]
    rows = []
    for (name, data), (auto, *others) in zip(cases(shapes), ours_by_case, strict=True):
        best, peer = (
            fastest_accurate(others),
            fastest_accurate([] if options.no_peers else _peer_runs(data)),
        )
        rows.append(
            [
                name,
                *(report.duration(run.seconds) for run in (auto, *others)),
                f"{auto.error:.0e}",
                f"{auto.seconds / best.seconds:.1f}" if best else "-",
                f"{peer.name} {report.duration(peer.seconds)}" if peer else "-",
                f"{peer.seconds / auto.seconds:.1f}×" if peer else "-",
            ]
        )
    headers = ["case", *solvers, "gap", "auto / our best", "fastest accurate peer", "ratio"]
    print(report.machine(), report.table(headers, rows), sep="\n\n")


if __name__ == "__main__":
    main()
