"""Checks that a user's loss, error or penalty does what the solvers take for granted."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core.linalg import epsilon
from jaxreg.penalties.base import Penalty

ROW_RULE = (
    "must give a value for each row, from that row alone. Leave out any mean, sum or sorting over "
    "the rows: jaxreg takes the weighted mean."
)
_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


@contextlib.contextmanager
def traceable(name: str) -> Iterator[None]:
    """Explains JAX's error for a function that reads its arguments in NumPy or Python."""
    try:
        yield
    except _UNTRACEABLE as cause:
        raise TypeError(
            f"{name} cannot be traced by JAX. Write it with jax.numpy, and jnp.where in place of "
            "if; NumPy, SciPy and scikit-learn functions cannot be used."
        ) from cause


def is_rowwise(name: str, function: Callable[[Array, Array], Any], y: Array, at: Array) -> Array:
    """Whether each row's value at the prediction `at` stays as it is when other rows change.

    Raises if `function` cannot be traced, or does not give a value for each row.
    """
    y, at = lax.stop_gradient((y, at))
    row = jnp.arange(len(y), dtype=jnp.int32)
    even, early = row % 2 == 0, row < len(y) // 2
    changed = jnp.stack([row < 0, even, ~even, early, ~early])
    signs = jnp.array([0, 1, -1, -1, 1], y.dtype)

    def values(change: tuple[Array, Array]) -> Array:
        rows, sign = change[0].reshape(-1, *[1] * (y.ndim - 1)), change[1]
        other_y = jnp.where(rows, jnp.where(sign > 0, y.max(), y.min()), y)
        with traceable(name):
            found = jnp.asarray(
                function(other_y, jnp.where(rows, at + sign * (1 + abs(at) / 2), at))
            )
        if found.shape not in (y.shape, y.shape[:1]):
            raise ValueError(f"{name} {ROW_RULE} For y of shape {y.shape} it gave {found.shape}.")
        return lax.stop_gradient(found).reshape(len(y), -1)

    found = lax.map(values, (changed, signs))
    same = (found == found[0]) | (found != found) | (found[0] != found[0])
    return (same.all(2) | changed).all()


def is_prox_of_value(penalty: Penalty, like: Array) -> Array:
    """Whether `prox` minimises what it should, on trial points. Raises for a wrong shape."""
    name, penalty = type(penalty).__name__, lax.stop_gradient(penalty)
    point = jnp.sin(jnp.arange(1, len(like) + 1, dtype=like.dtype) ** 2)

    def holds(trial: Array) -> Array:
        lam, step = trial
        # Other outputs of the prox meet any constraint, so none of them may do better.
        factors = jnp.array([1, 0.8, 0.95, 1.05, 1.25], like.dtype)
        with traceable(name):
            near = lax.map(lambda factor: penalty.prox(factor * point, lam, step), factors)
            if near.shape[1:] != point.shape:
                raise ValueError(f"{name}.prox must return an array shaped like its point.")
            values = lax.map(lambda coef: jnp.asarray(penalty.value(coef, lam)), near)
        if values.shape != factors.shape:
            raise ValueError(f"{name}.value must return one number: sum over the coefficients.")
        costs = ((near - point) ** 2).sum(1) / (2 * step) + values
        return ~(costs.min() < costs[0] - max(epsilon(like) ** 0.5, 1e-3) * jnp.abs(costs[0]))

    trials = jnp.array([[0.05, 4], [1, 0.25], [0.3, 1]], like.dtype)
    return lax.map(holds, trials).all() | (not penalty.convex)
