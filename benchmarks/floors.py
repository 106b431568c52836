"""The seconds that each workload's unavoidable arithmetic takes, with NumPy's BLAS."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.problems import Arrays
from benchmarks.worker import timed


def gram(data: Arrays) -> float:
    """X'X."""
    return _seconds(lambda: data["X"].T @ data["X"])


def certificate(data: Arrays) -> float:
    """X' times a residual for each λ, without which no answer is known to be optimal."""
    residuals = np.ones((len(data["lams"]), len(data["y"])))
    return _seconds(lambda: residuals @ data["X"])


def leverages(data: Arrays) -> float:
    """X'X, its eigenvectors, and X times them."""
    X = data["X"]
    return _seconds(lambda: X @ np.linalg.eigh(X.T @ X)[1])


def study(data: Arrays) -> float:
    """Each X'X, and one tableau update for each of p knots, shared among the cores."""
    count, _, p = data["X"].shape
    products = _seconds(lambda: data["X"].swapaxes(1, 2) @ data["X"])
    return (products + count * p * _update(p)) / (os.cpu_count() or 1)


def subsets(data: Arrays) -> float:
    """One tableau update for each node that the search visits, shared among the cores."""
    from benchmarks.ours import jaxreg

    fits = map(jaxreg.best_subset, data["X"], data["y"])
    nodes = sum(int(fit.n_iter.max()) for fit in fits)
    return nodes * _update(data["X"].shape[-1]) / (os.cpu_count() or 1)


def _update(p: int) -> float:
    """One in-place rank-one update of a p × p matrix that is in cache, without call overhead."""
    from scipy.linalg.blas import dger

    side = 3 * p
    matrix, vector = np.zeros((side, side), order="F"), np.ones(side)

    def many() -> None:
        for _ in range(1000):
            dger(1.0, vector, vector, a=matrix, overwrite_a=True)

    return _seconds(many) / 1000 * (p / side) ** 2


def _seconds(call: Callable[[], Any]) -> float:
    return min(timed(call, repeats=5, budget=1)[1])
