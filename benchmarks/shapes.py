"""One process fits logistic lassos of 500 shapes, and reports what it holds. It needs Linux."""

import itertools
from pathlib import Path

import jax
import numpy as np

import jaxreg
from benchmarks import report

_ROWS = np.geomspace(40, 1500, 50).astype(int)
_COLUMNS = 3, 4, 7, 10, 14, 19, 26, 35, 48, 65
_EVERY = 50


def _held() -> list[str]:
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    maps = Path("/proc/self/maps").read_text().count("\n")
    return [f"{int(status['VmRSS'].split()[0]) / 1e3:,.0f} MB", f"{maps:,}"]


def main() -> None:
    """Prints the table."""
    jax.config.update("jax_enable_x64", True)
    rng, events, rows = np.random.default_rng(0), [], []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **details: events.append(
            (event.rpartition("/")[2], details.get("fun_name"))
        )
    )
    for done, (n, p) in enumerate(itertools.product(_ROWS, _COLUMNS), 1):
        X = rng.normal(size=(n, p))
        jaxreg.lasso(X, X[:, 0] + rng.normal(size=n) > 0, 0.05, loss="logistic")
        if done % _EVERY == 0:
            compiled = events.count(("backend_compile_duration", "jit(run)"))
            rows.append([str(done), str(compiled), *_held()])
    headers = ["shapes", "solvers compiled", "resident", "memory maps"]
    print(report.machine(), report.table(headers, rows), sep="\n\n")


if __name__ == "__main__":
    main()
