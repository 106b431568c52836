"""Turns coefficients into predictions: on the link's scale, as means, or as class labels."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.designs import Design
from jaxreg.inputs import (
    as_array,
    check_choice,
    check_finite,
    check_indexes,
    chosen_columns,
    column_names,
    design_in,
    load_lazily,
)
from jaxreg.linalg import aligned_to, matmul, promoted
from jaxreg.losses import OFFSET, Binary, Hinge, Loss, check_offset
from jaxreg.runtime import is_concrete, program
from jaxreg.shapes import Loaded, Values

if TYPE_CHECKING:
    from jaxreg.core.fit import Fit


def predict(fit: "Fit", X: Values, kind: str, offset: Values | float | None) -> Any:
    """See `Fit.predict`."""
    check_choice("kind", kind, ("link", "response", "class"))
    axis = len(fit.shape)
    rows = load_new_rows(X, fit.names, fit.coef.shape[axis], lazy=True)
    outputs, loss = fit.coef.shape[axis + 1 :], fit.loss
    if kind != "link" and loss is None and "loss" in fit.details:
        raise ValueError(
            f"This fit does not record its loss, which kind={kind!r} needs. Fit it again."
        )
    if kind == "response" and isinstance(loss, Hinge):
        raise ValueError(
            'The hinge loss estimates no probabilities. Pass kind="class", or fit loss="logistic".'
        )
    if kind == "class" and fit.classes is None:
        raise ValueError('kind="class" needs a loss for classes, such as loss="logistic".')
    shift = _load_offset(fit, X, offset, (*rows.shape[:-1], *outputs), bool(outputs))
    link = _linear(fit.coef, fit.intercept, rows, shift, several=bool(outputs))
    if kind == "link" or loss is None:
        return link
    return means(loss, link, axis) if kind == "response" else _labelled(fit, link)


@program("axes")
def means(loss: Loss, link: Array, axes: int) -> Array:
    """The fitted means of predictions that have the `axes` of a path in front, as `loss` has."""
    if loss.is_built_in:
        return loss.mean(link)
    mean = type(loss).mean
    for _ in range(axes):
        mean = jax.vmap(mean)
    return mean(loss, link)


def _load_offset(
    fit: "Fit", X: Values, offset: Values | float | None, shape: tuple[int, ...], several: bool
) -> Loaded | None:
    if offset is None:
        if fit.has_offset:
            raise TypeError(
                "This fit was made with an offset, so its predictions need one. Pass offset= with "
                "a value for each row of X, or 0 to leave it out."
            )
        return None
    check_indexes(X=X, offset=offset)
    values = as_array("offset", offset).astype(fit.coef.dtype)
    if values.shape not in ((), shape, shape[: len(shape) - several]):
        raise ValueError(f"offset must be a scalar or have shape {shape}, not {values.shape}.")
    check_offset(values)
    OFFSET.check(values)
    return values[..., None] if several and values.shape != shape else values


@program("several")
def _linear(
    coef: Array, intercept: Array, rows: Array | Design, offset: Array | None, several: bool
) -> Array:
    if isinstance(rows, Design):
        fitted = load_lazily(rows, coef.dtype).fitted(coef.mT if several else coef)
        link = (fitted + intercept[..., None]).mT if several else fitted + intercept[..., None]
    else:
        rows, coef, intercept = promoted(rows, coef, intercept)
        if rows.ndim == 2:
            intercept = intercept[..., None, :] if several else intercept[..., None]
        link = (matmul(rows, coef) if several else matmul(coef, rows.T)) + intercept
    return link if offset is None else link + aligned_to(link, offset.astype(link.dtype))


def _labelled(fit: "Fit", link: Array) -> Loaded:
    classes, arrays = fit.classes, np if is_concrete(link) else jnp
    assert classes is not None
    scores = arrays.asarray(link)
    if is_concrete(link) and np.isnan(scores).any():
        raise ValueError("A model with the status INVALID predicts no class. Leave it out.")
    codes = (scores > 0).astype(np.int32) if isinstance(fit.loss, Binary) else scores.argmax(-1)
    if classes.ndim > 1:
        # Each model of a batch has its own two labels.
        low, high = (
            classes[..., k].reshape(*fit.shape, *[1] * (link.ndim - len(fit.shape))) for k in (0, 1)
        )
        return jnp.where(codes > 0, high, low)
    if arrays is jnp and classes.dtype.kind not in "biuf":
        raise TypeError(
            'Text labels cannot be traced. Use kind="response" here, and fit.classes outside.'
        )
    return arrays.asarray(classes)[codes]


def load_new_rows(X: Any, names: Sequence[str] | None, p: int, lazy: bool = False) -> Any:
    """Rows (m, p), or one row (p,), to predict at, in the order of the training columns."""
    given = column_names(X)
    if given is None and hasattr(X, "iloc") and p > 1:
        given = tuple(map(str, X.index))
    if names is not None and given is not None and given != tuple(names):
        keys = set(given)
        missing = [name for name in names if name not in keys]
        if missing:
            uncoded = any(name.partition("=")[0] in keys for name in missing)
            remedy = " Code it first, with the .encode of jaxreg.dummies' result." * uncoded
            raise ValueError(
                f"X lacks the columns {missing}, which the model was fitted on.{remedy}"
            )
        X = chosen_columns(X, names)
    kept = design_in(X) if lazy else None
    rows = as_array("X", X) if kept is None else kept
    if rows.ndim not in (1, 2) or rows.shape[-1] != p:
        raise ValueError(f"X must have the model's {p} columns, but has shape {rows.shape}.")
    if isinstance(rows, Design):
        check_finite("X", rows, names)
        return rows
    check_finite("X", rows.reshape(-1, p), names)
    # With 64-bit mode off, JAX would wrap a large integer, such as a timestamp, around to 32 bits.
    wraps = rows.dtype.kind in "iu" and jax.dtypes.canonicalize_dtype(rows.dtype) != rows.dtype
    return rows.astype(np.float32) if wraps else rows
