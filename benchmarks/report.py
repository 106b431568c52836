"""Turns the runs into Markdown tables and a picture."""

import os
import platform
from collections.abc import Iterable, Mapping, Sequence
from importlib import metadata
from pathlib import Path

import numpy as np

from benchmarks.accuracy import ACCURATE
from benchmarks.race import Outcome, Run, fastest_accurate, to_beat

_SMALLEST_ERROR = 1e-16


def machine() -> str:
    """The device that JAX finds, and the versions."""
    import jax

    cpu, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists():
        lines = info.read_text().splitlines()
        cpu = next((line.split(":")[1].strip() for line in lines if "model name" in line), cpu)
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("jax", "scikit-learn"))
    return (
        f"JAX device: {jax.device_count()} x {jax.devices()[0].device_kind}. Host: {cpu}, "
        f"{os.cpu_count()} cores. Python {platform.python_version()}, {versions}."
    )


def duration(seconds: float) -> str:
    """Three digits, in seconds or milliseconds."""
    if not np.isfinite(seconds):
        return "-"
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1e3:.3g} ms"


def table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A Markdown table."""
    return "\n".join(f"| {' | '.join(row)} |" for row in (headers, ["---"] * len(headers), *rows))


def digits(error: float) -> str:
    """An error's first digit, or nothing if it was not measured."""
    return f"{error:.0e}" if np.isfinite(error) else ""


def describe(run: Run) -> str:
    """One run, in a few words."""
    name = run.name if run.setting is None else f"{run.name} ({run.setting})"
    return ", ".join(filter(None, [name, run.note or duration(run.seconds), digits(run.error)]))


def summary(outcomes: Mapping[str, Outcome]) -> str:
    """One row for each workload, beside the peer to beat."""
    rows = []
    for name, (ours, peers, _) in outcomes.items():
        peer, exact = to_beat(peers), fastest_accurate(peers)
        rows.append(
            [
                name,
                ours.note or duration(ours.seconds),
                digits(ours.error),
                duration(ours.first),
                describe(peer) if peer else "none ran",
                f"**{peer.seconds / ours.seconds:.3g}×**" if peer else "",
                f"{exact.name}, {exact.seconds / ours.seconds:.2g}×"
                if exact and exact.error <= ACCURATE
                else "",
            ]
        )
    headers = ["workload", "jaxreg", "error", "first call", "peer to beat, and its error", "ratio"]
    return table([*headers, "fastest accurate peer"], rows)


def draw(outcomes: Mapping[str, Outcome], path: Path) -> None:
    """Time against accuracy, with a panel for each workload."""
    from matplotlib.figure import Figure

    outcomes = {name: each for name, each in outcomes.items() if np.isfinite(each.ours.error)}
    columns = min(4, len(outcomes)) or 1
    rows = -(-len(outcomes) // columns) or 1
    figure = Figure(figsize=(3.2 * columns, 2.6 * rows), layout="constrained")
    names = sorted({run.name for outcome in outcomes.values() for run in outcome.peers})
    for i, (title, outcome) in enumerate(outcomes.items()):
        ax = figure.add_subplot(rows, columns, i + 1, title=title, xscale="log", yscale="log")
        runs = [run for run in (outcome.ours, *outcome.peers) if np.isfinite(run.error)]
        for name in dict.fromkeys(run.name for run in runs):
            points = [(r.seconds, max(r.error, _SMALLEST_ERROR)) for r in runs if r.name == name]
            style = "k*" if name == "jaxreg" else f"C{names.index(name) % 10}o-"
            size = 12 if name == "jaxreg" else 4
            ax.plot(*zip(*points, strict=True), style, markersize=size, label=name)
        ax.axhline(ACCURATE, color="0.6", linestyle=":")
        ax.tick_params(which="minor", labelbottom=False)
        seconds = [run.seconds for run in runs] or [1]
        ax.set(xlim=(min(seconds) / 4, max(seconds) * 4), ylim=(_SMALLEST_ERROR / 10, 10))
        ax.legend(fontsize=7, frameon=False)
    figure.supxlabel("seconds")
    figure.supylabel("error (for paths, the largest relative duality gap)")
    figure.savefig(path, dpi=90)
