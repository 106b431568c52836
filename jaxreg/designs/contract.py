"""Checks that a user's design does what the solvers take for granted."""

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.designs.base import Design
from jaxreg.designs.sparse import Sparse
from jaxreg.linalg import (
    divide_or_zero,
    epsilon,
    irregular,
    matmul,
    noticeable,
    sum_over_rows,
    well_conditioned,
)
from jaxreg.runtime import program
from jaxreg.shapes import PerColumn, PerRow

FAULTS = (
    "X has NaN or infinity in a column, or its squares overflow.",
    "X's times, transpose_times and columns do not describe one matrix. Check each against a "
    "small dense copy.",
    "A column of X has a mean so far above its spread that centring its products would lose too "
    "many digits. Subtract the mean from that column, or use float64.",
)


def faults_of(design: Design, w: PerRow, mean: PerColumn, square: PerColumn) -> Array:
    """Which of `FAULTS` the design has, given its `moments`."""
    design, w, mean, square = lax.stop_gradient((design, w, mean, square))
    spread, size = jnp.sqrt(square), jnp.sqrt(square + mean**2)
    drowned = (spread > 2 * epsilon(w) * size) & (spread < well_conditioned(w) * size)
    if isinstance(design, Sparse):
        drowned &= ~design.is_whole
        return jnp.stack([~jnp.isfinite(square).all(), False, drowned.any()])
    values = w * (irregular(w) - 2)
    coef = divide_or_zero(irregular(mean), size)
    products, fitted = design.transpose_times(values), design.times(coef)
    by_columns = design.over_columns(lambda columns: sum_over_rows(columns, values))
    allowed = noticeable(w) * jnp.sqrt(matmul(w, fitted**2) + len(coef))
    agree = (jnp.abs(products - by_columns) <= noticeable(w) * size).all()
    agree &= jnp.abs(matmul(values, fitted) - matmul(products, coef)) <= allowed
    return jnp.stack([~jnp.isfinite(size).all(), ~agree, drowned.any()])


def check_design(design: Design, w: PerRow, centre: bool) -> None:
    """Raises for the first of `FAULTS` that a concrete design has."""
    for message, found in zip(FAULTS, _faults(design, w, centre), strict=True):
        if found:
            raise ValueError(message)


@program("centre")
def _faults(design: Design, w: PerRow, centre: bool) -> Array:
    return faults_of(design, w, *design.moments(w, centre))
