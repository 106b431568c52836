"""Estimates a study's time on an H100. It times nothing.

    pip install "jax[cuda13]"
    python -m benchmarks.cost_model [names] [--batch 32] [--loops]

Kernels, operations and bytes are read from the program as compiled for the device. How often each
loop and branch runs is counted on the CPU, on a smaller batch.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jaxreg
from benchmarks.compiled import Module, Work, for_h100, total
from benchmarks.trips import Tagged
from jaxreg.studies._figures import draw, errors_by_arc_length, errors_by_size


def _on_draws(rows: int, method: Callable[..., Any], *given: Any, **options: Any) -> Any:
    return lambda key: method(*draw(key, rows)[:2], *given, **options).coef


def _logistic(X: Any, y: Any) -> Any:
    return jaxreg.penalized(X, (y > 0).astype(y.dtype), loss="logistic", penalty="lasso")


WORKLOADS: dict[str, Callable[[Any], Any]] = {
    "figure_3_6": errors_by_size,
    "figure_3_16": errors_by_arc_length,
    "lasso": _on_draws(100, jaxreg.lasso),
    "forward_stagewise": _on_draws(
        100, jaxreg.forward_stagewise, np.linspace(0, 1, 101), along="fraction", tol=1e-5
    ),
    "best_subset": _on_draws(300, jaxreg.best_subset),
    "elastic_net": _on_draws(100, jaxreg.elastic_net),
    "logistic": _on_draws(100, _logistic),
}


def executed(
    module: Module, counts: np.ndarray, name: str | None = None, times: float = 1
) -> Iterator[tuple[float, Work]]:
    """The work of each computation, with how often it runs."""
    name = name or module.entry
    yield times, module.own_work(name)
    for line in module.control_flow(name):
        if line.opcode == "call":
            runs = [times]
        elif line.fixed_trips is not None:
            runs = [0, times * line.fixed_trips]
        else:
            counted = counts[Tagged.number_in(line.attributes) :]
            runs = [times + counted[0], counted[0]] if line.opcode == "while" else list(counted)
            yield runs[0] if line.opcode == "while" else times, Work(waits=1)
        for called, often in zip(line.called, runs, strict=False):
            yield from executed(module, counts, called, float(often))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(WORKLOADS), help=", ".join(WORKLOADS))
    parser.add_argument("--batch", type=int, default=32, help="replicates to count on")
    parser.add_argument("--width", type=int, default=4096, help="replicates side by side")
    parser.add_argument("--wait", type=float, default=20e-6, help="seconds for each host wait")
    parser.add_argument("--launch", type=float, default=5e-6, help="seconds for each kernel")
    parser.add_argument("--rate", type=float, default=5e12, help="float64 operations a second")
    parser.add_argument("--bandwidth", type=float, default=1.5e12, help="bytes a second")
    parser.add_argument("--loops", action="store_true", help="list the dearest bodies too")
    device = parser.parse_args()
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)

    def row(name: str, *parts: tuple[float, Work]) -> str:
        work, each = total(*parts), 1e6 * device.width
        return (
            f"| {name} | {work.waits:,.0f} | {work.kernels:,.0f} | {work.operations / each:,.1f} "
            f"| {work.bytes / each:,.1f} | {sum(map(microseconds, parts)):,.1f} |"
        )

    def microseconds(part: tuple[float, Work]) -> float:
        times, work = part
        busy = max(work.operations / device.rate, work.bytes / device.bandwidth)
        latency = work.waits * device.wait + work.kernels * device.launch
        return times * (latency + busy) / device.width * 1e6

    keys = functools.partial(jax.random.split, jax.random.key(0))
    print("The last column is an estimate for an assumed device, not a timing.\n")
    print("| work | waits | kernels | Mop a replicate | MB a replicate | µs a replicate |")
    print("|---" * 6 + "|")
    for name in device.names:
        tagged = Tagged(jax.vmap(WORKLOADS[name]))
        with jaxreg.strategy("accelerator"):
            counts = tagged.count(keys(device.batch))
            module = Module(for_h100(tagged, keys(device.width)).as_text() or "")
        parts = sorted(executed(module, counts), key=microseconds, reverse=True)
        print(row(name, *parts), flush=True)
        for part in parts[: 8 * device.loops]:
            print(row(f"{part[0]:,.0f} trips of {part[1].kernels:.0f} kernels", part))


if __name__ == "__main__":
    main()
