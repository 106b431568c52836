"""Times fifteen ordinary first calls on the diabetes data, each run in a new process.

    python -m benchmarks.cold --beside path/to/a/checkout/of/dc9628b

`cold` has no disk cache. `cached` is the second of two processes that share one.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

_ROOT = Path(__file__).parents[1]


def calls(X: np.ndarray, y: np.ndarray) -> dict[str, Callable[[], object]]:
    """The calls, in the order in which they are made."""
    import jaxreg

    labels, start = y > np.median(y), {"lam": 1.0, "l1_ratio": 0.5}
    return {
        "ols": lambda: jaxreg.ols(X, y),
        "ols_inference": lambda: jaxreg.ols_inference(X, y),
        "ridge": lambda: jaxreg.ridge(X, y),
        "lasso path": lambda: jaxreg.lasso(X, y),
        "one lasso": lambda: jaxreg.lasso(X, y, 1.0),
        "cross-validated lasso": lambda: jaxreg.cross_validate(jaxreg.lasso, X, y),
        "elastic_net": lambda: jaxreg.elastic_net(X, y),
        "cross-validated elastic_net": lambda: jaxreg.cross_validate(jaxreg.elastic_net, X, y),
        "group_lasso": lambda: jaxreg.group_lasso(X, y, groups=np.arange(X.shape[1]) // 2),
        "best_subset": lambda: jaxreg.best_subset(X, y),
        "pls": lambda: jaxreg.pls(X, y),
        "logistic lasso path": lambda: jaxreg.penalized(X, labels, loss="logistic"),
        "tune": lambda: jaxreg.tune(jaxreg.elastic_net, X, y, start),
        "one row fewer": lambda: jaxreg.lasso(X[1:], y[1:]),
        "one column fewer": lambda: jaxreg.lasso(X[:, 1:], y),
    }


def _time_here(data: str, cache: str | None) -> None:
    import jax

    import jaxreg

    jax.config.update("jax_enable_x64", True)
    if cache:
        jaxreg.enable_cache(cache)
    seconds = {}
    for name, call in calls(**np.load(data)).items():
        began = time.perf_counter()
        jax.block_until_ready(call())
        seconds[name] = time.perf_counter() - began
    print(json.dumps(seconds))


def _time_apart(checkout: Path, data: Path, cache: Path | None = None) -> dict[str, float]:
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    command = [sys.executable, __file__, "--here", data, *(["--cache", cache] if cache else [])]
    done = subprocess.run(
        list(map(str, command)),
        env=environment | {"PYTHONPATH": str(checkout)},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def main() -> None:
    """The command line."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cold", description=__doc__)
    parser.add_argument("--beside", type=Path, help="a checkout of the version to compare with")
    parser.add_argument("--runs", type=int, default=3, help="how many to take the median of")
    parser.add_argument("--here", help=argparse.SUPPRESS)
    parser.add_argument("--cache", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        return _time_here(options.here, options.cache)

    from sklearn.datasets import load_diabetes

    runs: dict[str, list[dict[str, float]]] = {}
    with tempfile.TemporaryDirectory() as folder:
        data, cache = Path(folder, "diabetes.npz"), Path(folder, "cache")
        X, y = load_diabetes(return_X_y=True)
        np.savez(data, X=X, y=y)
        _time_apart(_ROOT, data, cache)
        for _ in range(options.runs):
            if options.beside:
                runs.setdefault("beside", []).append(_time_apart(options.beside, data))
            runs.setdefault("cold", []).append(_time_apart(_ROOT, data))
            runs.setdefault("cached", []).append(_time_apart(_ROOT, data, cache))
    print(f"| call | {' | '.join(runs)} |\n|---|{'---|' * len(runs)}")
    for name in runs["cold"][0]:
        cells = (f"{statistics.median(run[name] for run in each):.2f} s" for each in runs.values())
        print(f"| {name} | {' | '.join(cells)} |")
    totals = [statistics.median(sum(run.values()) for run in each) for each in runs.values()]
    print(f"| all | {' | '.join(f'{total:.1f} s, {totals[0] / total:.1f}x' for total in totals)} |")


if __name__ == "__main__":
    main()
