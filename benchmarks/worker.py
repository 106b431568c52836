"""Times one contender in a process of its own: a true first call, and no one else's threads.

Usage: python -m benchmarks.worker MODULE:FUNCTION SETTING_AS_JSON FOLDER REPEATS BUDGET_SECONDS
"""

import importlib
import json
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np


def timed(call: Callable[[], Any], repeats: int, budget: float) -> tuple[np.ndarray, list[float]]:
    """The answer, and the seconds of the first call and of as many repeats as the budget allows."""
    seconds: list[float] = []
    while len(seconds) <= repeats and sum(seconds[1:]) < budget:
        answer = None  # Freed first, so that no call runs with two results in memory.
        start = time.perf_counter()
        answer = np.asarray(call())
        seconds.append(time.perf_counter() - start)
    return np.asarray(answer), seconds


def main(target: str, setting: str, folder: str, repeats: str, budget: str) -> None:
    """Writes answer.bin and seconds.bin beside the data."""
    warnings.simplefilter("ignore")
    module, function = target.split(":")
    prepare = getattr(importlib.import_module(module), function)
    data = dict(np.load(Path(folder) / "data.npz"))
    takes_setting = module != "benchmarks.ours" or json.loads(setting) is not None
    call = prepare(data, json.loads(setting)) if takes_setting else prepare(data)
    answer, seconds = timed(call, int(repeats), float(budget))
    answer.astype(float).tofile(Path(folder) / "answer.bin")
    np.array(seconds).tofile(Path(folder) / "seconds.bin")


if __name__ == "__main__":
    main(*sys.argv[1:])
