"""Tells exactly dependent columns, such as a full set of dummies, from nearly dependent ones.

Cross-products show both as singular, yet serve well for the first kind. A few passes over the rows
settle which it is, where a QR factor would cost several times the fit.
"""

import jax.numpy as jnp
from jax import Array

from jaxreg.core import GramProblem, RowProblem
from jaxreg.linalg import (
    divide_or_zero,
    epsilon,
    inverse_factor,
    matmul,
    rank_tolerance,
    resolution,
    sum_over_rows,
)
from jaxreg.runtime import in_turn, loops
from jaxreg.shapes import Number

_PROBES = 2
_ROUNDS = 2


@in_turn
def only_exactly_dependent(
    problem: GramProblem, rows: RowProblem, least: Number
) -> tuple[Array, Array]:
    """Whether each eigenvalue for unit columns is zero or above `least`, and the inverse factor.

    The factor is that of the Gram matrix of those columns, plus a small ridge.
    """
    p, tolerance = len(problem.diagonal), rank_tolerance(problem.gram)
    unit = divide_or_zero(1, jnp.sqrt(problem.diagonal))
    # A round shrinks a direction of eigenvalue μ by ridge / μ, so one at `least` stays visible.
    ridge = jnp.maximum(least * (8 * tolerance / least**0.5) ** (1 / _ROUNDS), p * epsilon(unit))
    inverse = inverse_factor(
        problem.gram * unit[None] * unit[:, None] + jnp.diag(jnp.where(unit == 0, 1, ridge))
    )

    def project(probes: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        fitted = rows.design.fitted(probes * unit[None])
        pull = rows.design.correlations(fitted * rows.w[None]) * unit[None]
        return probes - matmul(matmul(pull, inverse.T), inverse), (
            probes,
            sum_over_rows(fitted**2, rows.w),
        )

    start = jnp.sin(jnp.arange(1, _PROBES * p + 1, dtype=unit.dtype) ** 2).reshape(_PROBES, p)
    probes, squares = loops.scan(project, jnp.where(unit > 0, start, 0), None, _ROUNDS + 1)[1]
    length = jnp.maximum(jnp.linalg.norm(probes[-1]), 1)
    is_null = squares[-1].sum() <= (tolerance * length) ** 2
    # The cross-products must agree, or a solver would take their round-off for a direction.
    scaled = probes[-1] * unit[None]
    is_null &= (
        jnp.abs((matmul(scaled, problem.gram) * scaled).sum()) <= resolution(unit) * length**2 / 2
    )
    # A column with a small part in a dependence leaves the others nearly dependent without it.
    parts = jnp.linalg.norm(probes[-1], axis=0)
    distinct = (parts <= 8 * tolerance * length) | (parts**2 >= least)
    return is_null & distinct.all(), inverse
