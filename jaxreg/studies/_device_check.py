"""Compares a device's answers with the CPU's, and times both strategies on it."""

import functools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.core import Fit
from jaxreg.methods.penalized.convex import elastic_net, lasso
from jaxreg.methods.spectral.ridge import ridge
from jaxreg.methods.subsets.best_subset import best_subset
from jaxreg.runtime import map_batch, strategy

_ROWS, _COLUMNS = 100, 16
# A gap of ε allows fitted values to move by about √ε, and the default gaps are 1e-8 and 1e-4.
_ALLOWED = {"float64": 1e-4, "float32": 1e-2}
_LAMS = np.geomspace(0.3, 0.01, 20)


def _answer(fit: Fit) -> tuple[Array, Array]:
    return fit.coef, fit.converged.all()


def _slope(X: Array, y: Array) -> tuple[Array, Array]:
    def error(lam: Array) -> tuple[Array, Array]:
        fit = ridge(X[::2], y[::2], lam)
        return ((fit.predict(X[1::2]) - y[1::2]) ** 2).mean(), fit.converged

    return jax.grad(error, has_aux=True)(jnp.full((), 10, X.dtype))


def _subsets(X: Array, y: Array) -> tuple[Array, Array]:
    # Subsets that tie within round-off may differ, but their RSS does not.
    fit = best_subset(X, y)
    return fit.rss, fit.converged.all()


WORK: dict[str, Callable[[Array, Array], tuple[Array, Array]]] = {
    "ridge": lambda X, y: _answer(ridge(X, y, 100 * _LAMS)),
    "lasso": lambda X, y: _answer(lasso(X, y, _LAMS)),
    "elastic_net": lambda X, y: _answer(elastic_net(X, y, _LAMS)),
    "logistic": lambda X, y: _answer(lasso(X, (y > 0).astype(y.dtype), _LAMS, loss="logistic")),
    "best_subset": _subsets,
    "gradient": _slope,
}


class Row(NamedTuple):
    """One kind of work under one strategy. `difference` is relative to the CPU's largest value."""

    work: str
    strategy: str
    first_call: float
    seconds: float
    difference: float
    unsolved: int
    passed: bool


def check_device(names: Sequence[str], problems: int, dtype: str) -> Iterator[Row]:
    """Runs each kind of work on JAX's default device. The reference is the CPU's, in float64."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(problems, _ROWS, _COLUMNS)) + rng.normal(size=(problems, _ROWS, 1))
    y = X[..., :4] @ np.array([1, -1, 0.5, -0.5]) + rng.normal(size=(problems, _ROWS))
    data = X.astype(dtype), y.astype(dtype)
    for name in names:
        with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
            expected = _timed(name, "cpu", [part.astype(float) for part in data])[0][0]
        for way in "cpu", "accelerator":
            with jax.enable_x64(dtype == "float64"):
                (answer, solved), first, seconds = _timed(name, way, data)
            difference = float(np.abs(answer - expected).max() / np.abs(expected).max())
            unsolved = int(np.count_nonzero(~solved))
            passed = difference <= _ALLOWED[dtype] and not unsolved
            yield Row(name, way, first, seconds, difference, unsolved, passed)


def _timed(
    name: str, way: Literal["cpu", "accelerator"], data: Sequence[np.ndarray]
) -> tuple[Any, float, float]:
    """The result, and the seconds of the first call and of the second."""
    placed, seconds = jax.device_put(tuple(data)), []
    with strategy(way):
        for _ in range(2):
            began = time.perf_counter()
            result = jax.block_until_ready(_mapped(name, placed))
            seconds.append(time.perf_counter() - began)
    return jax.device_get(result), seconds[0], seconds[1]


@functools.partial(jax.jit, static_argnums=0)
def _mapped(name: str, data: tuple[Array, Array]) -> tuple[Array, Array]:
    return map_batch(lambda problem: WORK[name](*problem), data)
