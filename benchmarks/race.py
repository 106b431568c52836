"""Runs the contenders of one workload on the same arrays, one after another."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.accuracy import ACCURATE
from benchmarks.problems import Arrays

_ROOT = Path(__file__).parents[1]
_REPEATS = 9
_REPEAT_SECONDS = 1.5
_SCRIPT_SECONDS = 40
_ADELIE = "JAXREG_ADELIE_PYTHON"


class Contender(NamedTuple):
    """`target` is `module:function` or `R:task`. `settings` are tried until one is accurate."""

    name: str
    target: str
    settings: Sequence[Any] = (None,)


class Run(NamedTuple):
    """One contender at one setting. `seconds` is the median after the first call."""

    name: str
    setting: Any
    seconds: float = np.nan
    first: float = np.nan
    error: float = np.nan
    note: str = ""


class Track:
    """A folder that holds one problem's arrays, for the contenders' processes to read."""

    def __init__(self, data: Arrays, limit: float, budget: float = _REPEAT_SECONDS) -> None:
        self._folder = tempfile.TemporaryDirectory()
        self.folder, self.limit, self.budget = Path(self._folder.name), limit, budget
        np.savez(self.folder / "data.npz", **data)
        for name in ("X", "y", "lams"):
            data[name].tofile(self.folder / f"{name}.bin")
        shape = (*(1, *data["X"].shape)[-3:], data["lams"].shape[-1])
        (self.folder / "shape.txt").write_text(" ".join(map(str, shape)))

    def run(self, contender: Contender, setting: Any, error: Callable[[np.ndarray], float]) -> Run:
        """Times one setting, and measures its answer with `error`."""
        run = Run(contender.name, setting)
        arguments = map(str, (json.dumps(setting), self.folder, _REPEATS, self.budget))
        environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
        try:
            done = subprocess.run(
                [*_command(contender.target), *arguments],
                cwd=_ROOT,
                env=environment,
                capture_output=True,
                text=True,
                timeout=self.limit,
            )
        except FileNotFoundError:
            return run._replace(note="missing")
        except subprocess.TimeoutExpired:
            return run._replace(note=f"out of time ({self.limit:g} s)")
        if done.returncode:
            missing = "No module named" in done.stderr or "no package called" in done.stderr
            reason = done.stderr.strip().splitlines()[-1:]
            return run._replace(note="missing" if missing else f"failed: {''.join(reason)[:100]}")
        seconds = np.fromfile(self.folder / "seconds.bin")
        run = run._replace(seconds=float(np.median(seconds[1:] if len(seconds) > 1 else seconds)))
        try:
            return run._replace(
                first=seconds[0], error=error(np.fromfile(self.folder / "answer.bin"))
            )
        except ValueError:
            return run._replace(note="returned an incomplete path")

    def race(
        self, peers: Sequence[Contender], error: Callable[[np.ndarray], float], tighten: bool
    ) -> Iterator[Run]:
        """Runs each peer at its default, then tighter while it may be the fastest accurate one."""
        best = np.inf
        for peer in peers:
            for setting in peer.settings:
                run = self.run(peer, setting, error)
                yield run
                if run.error <= ACCURATE:
                    best = min(best, run.seconds)
                if run.error <= ACCURATE or not (tighten and run.seconds < best):
                    break


class Outcome(NamedTuple):
    """The runs of one workload. A float `setting` is a tolerance below the default."""

    ours: Run
    peers: Sequence[Run]
    floor: float = np.nan


def timed_run(name: str, call: Callable[[], Any], repeats: int = 3) -> tuple[Run, Any]:
    """Times `call` in this process, and gives its result too."""
    import jax

    seconds, result = [], None
    for _ in range(repeats + 1):
        del result  # So that no call runs with two results in memory.
        began = time.perf_counter()
        result = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - began)
    return Run(name, None, float(np.median(seconds[1:] or seconds)), seconds[0]), result


def run_script(
    name: str, script: str, arrays: Arrays, error: Callable[[np.ndarray, np.ndarray], float]
) -> Run:
    """Runs glmnet or adelie on files of `arrays`.

    The script prints its seconds, and writes the files `coef` and `intercept` for `error`.
    """
    program = "Rscript" if name == "glmnet" else os.environ.get(_ADELIE)
    if not (program and shutil.which(program)):
        return Run(name, None, note="missing")
    with tempfile.TemporaryDirectory() as folder:
        for file, values in arrays.items():
            values.tofile(Path(folder, file))
        Path(folder, "script").write_text(script)
        try:
            done = subprocess.run(
                [program, "script"], cwd=folder, capture_output=True, timeout=_SCRIPT_SECONDS
            )
        except subprocess.TimeoutExpired:
            return Run(name, None, note=f"out of time ({_SCRIPT_SECONDS} s)")
        if done.returncode:
            return Run(name, None, note=f"failed: {done.stderr.decode().strip()[-100:]}")
        found = error(*(np.fromfile(Path(folder, file)) for file in ("coef", "intercept")))
    return Run(name, None, float(done.stdout.split()[-1]), error=found)


def to_beat(runs: Sequence[Run]) -> Run | None:
    """The fastest run at a default tolerance, however rough its answer."""
    default = [r for r in runs if np.isfinite(r.seconds) and not isinstance(r.setting, float)]
    return min((run for run in default if not run.note), key=lambda run: run.seconds, default=None)


def fastest_accurate(runs: Sequence[Run]) -> Run | None:
    """The fastest accurate run, or else the fastest within ten times the least error."""
    finished = [run for run in runs if np.isfinite(run.error)]
    least = min((run.error for run in finished), default=0)
    allowed = ACCURATE if least <= ACCURATE else 10 * least
    close = [run for run in finished if run.error <= allowed]
    return min(close, key=lambda run: run.seconds, default=None)


def _command(target: str) -> list[str]:
    module, function = target.split(":")
    if module == "R":
        return ["Rscript", str(_ROOT / "benchmarks" / "peers" / "peers.R"), function]
    apart = os.environ.get(_ADELIE) if "adelie" in module else None
    return [apart or sys.executable, "-m", "benchmarks.worker", target]
