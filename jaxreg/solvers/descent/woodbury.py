"""Woodbury's identity, for a support with more coefficients than the data has rows.

With A the weighted columns and B the inverse of the penalty's Hessian D on the support,

    (A'A + D)⁻¹ = B − BA'(I + ABA')⁻¹AB,

so the matrix to factor is rows × rows however large the support is.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.designs import Design
from jaxreg.linalg import (
    Subset,
    epsilon,
    factored,
    matmul,
    ratio_or,
    remnant,
    safe_sqrt,
    solve_factored,
    subset,
    transposed,
)
from jaxreg.penalties import Face, GroupNorms, PiecewiseSmooth
from jaxreg.runtime import loops, on_accelerator, single_kernel
from jaxreg.shapes import Scalar
from jaxreg.solvers.descent.quadratic import Quadratic
from jaxreg.solvers.descent.support import MAX_FACTORED

_CHUNK = 128


class PenaltyInverse(NamedTuple):
    """B, as diag(reciprocal) plus, in each group, lift·lift' (Sherman and Morrison's formula)."""

    reciprocal: Array
    lift: Array | None

    @classmethod
    def of(
        cls, penalty: PiecewiseSmooth, face: Face, diagonal: Array, sparing: bool = False
    ) -> "PenaltyInverse":
        """D is singular along a group's own direction, so it gets a small ridge.

        With `sparing`, a diagonal D gets only what it lacks of the ridge that round-off needs.
        """
        # The second term keeps the round-off in ABA' below the identity that is added to it.
        relative = remnant(diagonal) + epsilon(diagonal) * face.free.sum(dtype=diagonal.dtype)
        ridge = relative * lax.stop_gradient(diagonal + face.curvature)
        if sparing and face.radial is None:
            needed = ridge * jnp.minimum(4 * (1 - remnant(diagonal) / relative), 1)
            ridge = jnp.maximum(needed - lax.stop_gradient(face.curvature), 0)
        reciprocal = jnp.where(face.free, ratio_or(1, face.curvature + ridge, 0), 0)
        if face.radial is None:
            return cls(reciprocal, None)
        # This is 1 − Σ radial²·reciprocal, in a form that does not cancel.
        rest = penalty.pooled(ratio_or(face.radial**2, face.curvature, 0) * ridge * reciprocal)
        return cls(reciprocal, ratio_or(face.radial * reciprocal, safe_sqrt(rest), 0))


def row_kernel(
    design: Design, penalty: PiecewiseSmooth, inverse: PenaltyInverse, support: Subset | None
) -> Array:
    """ABA', where `design` is A. Given the `support`, it is faster but has no derivative."""
    (n, p), dtype = design.shape, inverse.reciprocal.dtype

    def add_columns(total: Array, index: Array, used: Array) -> Array:
        part = transposed(design.picked(index))
        return total + matmul(part * (inverse.reciprocal[index] * used)[None], part.T)

    kernel = _over_chunks(add_columns, jnp.zeros((n, n), dtype), support, p)
    if inverse.lift is None or not isinstance(penalty, GroupNorms):
        return kernel
    lift, labels = inverse.lift, jnp.asarray(penalty.labels)

    def pool(total: Array, index: Array, used: Array) -> Array:
        return total.at[labels[index]].add(design.picked(index) * (lift[index] * used)[:, None])

    pooled = _over_chunks(pool, jnp.zeros((len(penalty.weights), n), dtype), support, p)

    def add_groups(total: Array, index: Array, used: Array) -> Array:
        part = transposed(pooled[index] * used[:, None])
        return total + matmul(part, part.T)

    groups = None if support is None else subset(penalty.totals(jnp.abs(lift)) > 0)
    return _over_chunks(add_groups, kernel, groups, len(pooled))


class Woodbury(NamedTuple):
    """Nearly the inverse of the Hessian on a support: a preconditioner."""

    inverse: PenaltyInverse
    factor: Array

    @classmethod
    def of(
        cls, loss: Quadratic, penalty: PiecewiseSmooth, face: Face, support: Subset
    ) -> "Woodbury":
        """Factors I + ABA'."""
        inverse = PenaltyInverse.of(penalty, face, loss.diagonal)
        kernel = row_kernel(loss.design, penalty, inverse, support)
        return cls(inverse, factored(kernel + jnp.eye(len(kernel), dtype=kernel.dtype)))

    @classmethod
    def blank(cls, loss: Quadratic, penalty: PiecewiseSmooth) -> "Woodbury":
        """A placeholder of the right shapes."""
        vector, rows = jnp.zeros_like(loss.diagonal), loss.target.size
        inverse = PenaltyInverse(vector, vector if isinstance(penalty, GroupNorms) else None)
        return cls(inverse, jnp.zeros((rows, rows), vector.dtype))

    @staticmethod
    def applies(loss: Quadratic, penalty: PiecewiseSmooth) -> bool:
        """Whether the support can outnumber the rows, and those are few enough to factor."""
        one_wide_output = not loss.is_gram and len(loss.target) == 1
        return penalty.curved and one_wide_output and loss.target.size <= MAX_FACTORED

    def solve(
        self, loss: Quadratic, penalty: PiecewiseSmooth, support: Subset, vector: Array
    ) -> Array:
        """The inverse times `vector`."""
        reciprocal, lift = self.inverse

        def unbend(vector: Array) -> Array:
            pooled = 0 if lift is None else lift * penalty.pooled(lift * vector)
            return reciprocal * vector + pooled

        negated = single_kernel(loss.remainder)(unbend(vector), support, 0 * loss.target)
        residual = solve_factored(self.factor, negated[0])[None]
        return unbend(vector + single_kernel(loss.correlate)(residual, support))


def _over_chunks(
    add: Callable[[Array, Array, Array], Array], total: Array, among: Subset | None, size: int
) -> Array:
    """Folds `add(total, index, used)` over the members of `among`, or over everything at once."""
    if among is None or on_accelerator():
        return add(total, jnp.arange(size), jnp.ones(size, total.dtype))

    def add_chunk(chunk: Scalar, total: Array) -> Array:
        slots = chunk * _CHUNK + jnp.arange(_CHUNK, dtype=jnp.int32)
        used = (slots < among.size).astype(total.dtype)
        return add(total, among.positions[jnp.minimum(slots, size - 1)], used)

    return loops.fori_loop(0, -(-among.size // _CHUNK), add_chunk, total)
