"""What a first call, a small call and a gradient cost."""

import subprocess
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from sklearn.linear_model import Lasso, lasso_path

import jaxreg
from benchmarks import ours, problems, report
from benchmarks.worker import timed

_FIRST_CALL = """
import time
start = time.perf_counter()
import jax
imported = time.perf_counter()
import jaxreg, numpy
jax.config.update("jax_enable_x64", True)
X = numpy.random.default_rng(0).normal(size=(97, 9))
ready = time.perf_counter()
jaxreg.lasso(X[:, 1:], X[:, 0])
print(time.perf_counter() - ready, imported - start)
"""


def _median(call: Callable[[], Any]) -> float:
    return float(np.median(timed(call, repeats=300, budget=1)[1][1:]))


def _row(what: str, seconds: float, beside: str, reference: float) -> list[str]:
    times = report.duration(seconds), report.duration(reference)
    return [what, times[0], beside, times[1], f"{seconds / reference:.2f}"]


def first_call() -> list[str]:
    """The median over new processes."""
    runs = [subprocess.check_output([sys.executable, "-c", _FIRST_CALL]).split() for _ in range(3)]
    call, imported = np.median(np.array(runs, float), axis=0)
    return _row("first `lasso` call, 97 × 8", call, "`import jax`", imported)


def small_calls() -> list[list[str]]:
    """Prostate-sized data, beside scikit-learn at its default tolerance."""
    X, y, lams = problems.path(97, 8, 0.3, 4, 1e-3).values()
    path, one = (_median(lambda lam=lam: jaxreg.lasso(X, y, lam).coef) for lam in (lams, lams[30]))
    peer_path = _median(lambda: lasso_path(X, y, alphas=lams)[1])
    peer_one = _median(lambda: Lasso(lams[30]).fit(X, y).coef_)
    return [
        _row("warm path, 97 × 8", path, "`lasso_path`", peer_path),
        _row("warm fit, 97 × 8", one, "`Lasso.fit`", peer_one),
    ]


def gradients() -> list[list[str]]:
    """The held-out error of the gradient workload, with and without its gradient."""
    data = problems.single()
    lam, factors = data["lams"][0], np.ones(data["X"].shape[1])
    errors = {
        "λ": (ours.held_out_error, lam),
        "1,000 penalty factors": (lambda f, data: ours.held_out_error(lam, data, f), factors),
    }
    rows = []
    for name, (error, point) in errors.items():
        value, both = jax.jit(error), jax.jit(jax.value_and_grad(error))
        alone = _median(lambda value=value, point=point: value(point, data))
        together = _median(lambda both=both, point=point: both(point, data)[1])
        rows.append(_row(f"value and gradient in {name}", together, "the value alone", alone))
    return rows


if __name__ == "__main__":
    measured = [first_call(), *gradients(), *small_calls()]
    print(
        report.machine(),
        report.table(["what", "time", "beside", "time", "ratio"], measured),
        sep="\n\n",
    )
