"""Checks that a user's loss or error does what the solvers take for granted."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg.linalg import irregular
from jaxreg.losses.base import BuiltIn, Likelihood, Loss
from jaxreg.losses.cox import Cox
from jaxreg.runtime import is_concrete, program
from jaxreg.shapes import Loaded, Scalar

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
    same = (found == found[0][None]) | (found != found) | (found[0] != found[0])[None]
    return (same.all(2) | changed).all()


@program()
def keeps_to_rows(loss: Loss, y: Array) -> Scalar:
    """`is_rowwise` for a loss, on one output of y unless it couples them."""
    if loss.couples_rows:
        return jnp.bool_(True)
    y = y if loss.couples_outputs else y.reshape(len(y), -1)[:, 0]
    return is_rowwise("loss", loss.value, y, irregular(y.ravel()).reshape(y.shape) / 4)


def check_domain(loss: Loss, y: Loaded, weights: Loaded | None) -> None:
    """Raises if a concrete y has a value that the loss does not take, in a row with weight."""
    unlimited = loss.domain == Loss.domain and not isinstance(loss, Likelihood)
    if unlimited or not is_concrete(y) or not is_concrete(weights):
        return
    y, counts = np.asarray(y), True if weights is None else np.asarray(weights) > 0
    rules: Any = type(loss) if isinstance(loss, BuiltIn) else BuiltIn
    if not np.isfinite(y).all():
        return
    outside = ~rules.takes(loss, y).reshape(len(y), -1).all(1) & counts
    if outside.any():
        row = int(np.argmax(outside))
        found = ", ".join(f"{value:g}" for value in y[row].ravel())
        raise ValueError(
            f"y must be {rules.rule.fget(loss)} for the {type(loss).__name__} loss, but row {row} "
            f"has {found}. Recode it, or use another loss."
        )
    if isinstance(loss, Cox) and np.any(counts) and not (y[:, -1] * counts).any():
        raise ValueError("y has no events, so there is nothing for the Cox loss to fit.")
