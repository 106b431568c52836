"""Times the warm calls of the squared-loss workloads beside those of another version.

    python -m benchmarks.beside path/to/a/checkout/of/dc9628b [names]

Each version has its own process. They take turns, so that the machine's drift falls on both.
"""

import argparse
import multiprocessing
import statistics
import sys
import time
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np

from benchmarks.workloads import WORKLOADS

_ROOT = Path(__file__).parents[1]
# A turn is long enough for the caches to fill, and for the other's threads to fall asleep.
_TURN_SECONDS = 0.3


def _serve(checkout: Path, name: str, pipe: Connection) -> None:
    sys.path.insert(0, str(checkout))
    import jaxreg
    from benchmarks import ours

    if not Path(jaxreg.__file__).is_relative_to(checkout):
        raise ImportError(f"{checkout} holds no jaxreg.")
    workload = WORKLOADS[name]
    prepare, setting = getattr(ours, workload.ours.target.split(":")[1]), workload.ours.settings[0]
    call = prepare(workload.problem(), *([] if setting is None else [setting]))
    np.asarray(call())
    while pipe.recv():
        seconds: list[float] = []
        while sum(seconds) < _TURN_SECONDS:
            began = time.perf_counter()
            np.asarray(call())
            seconds.append(time.perf_counter() - began)
        pipe.send(statistics.median(seconds))


def paired(checkouts: list[Path], name: str, turns: int) -> np.ndarray:
    """The seconds of one call, (turns, checkouts)."""
    context, pipes = multiprocessing.get_context("spawn"), []
    for checkout in checkouts:
        near, far = context.Pipe()
        context.Process(target=_serve, args=(checkout, name, far), daemon=True).start()
        far.close()
        pipes.append(near)

    def turn(pipe: Connection) -> float:
        pipe.send(True)
        return pipe.recv()

    # The first turn overlaps the other version's compilation.
    seconds = [[turn(pipe) for pipe in pipes] for _ in range(turns + 1)][1:]
    for pipe in pipes:
        pipe.send(False)
    return np.array(seconds)


def main() -> None:
    """The command line."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.beside", description=__doc__)
    parser.add_argument("checkout", type=Path, help="the version to compare with")
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(WORKLOADS)}")
    parser.add_argument("--turns", type=int, default=7, help="how many to take the median of")
    options = parser.parse_args()
    print("| workload | beside | this version | ratio | its range |\n|---|---|---|---|---|")
    for name in options.names or WORKLOADS:
        seconds = paired([options.checkout.resolve(), _ROOT], name, options.turns)
        (other, this), ratios = 1e3 * np.median(seconds, 0), seconds[:, 0] / seconds[:, 1]
        cells = f"{np.median(ratios):.2f}x | {ratios.min():.2f} to {ratios.max():.2f}"
        print(f"| {name} | {other:.3g} ms | {this:.3g} ms | {cells} |", flush=True)


if __name__ == "__main__":
    main()
