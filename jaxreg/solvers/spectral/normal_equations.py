"""Derivatives of ridge and least squares, of any order, from their normal equations.

A quantity is computed from a frozen `Spectrum`, which gets its dependence on λ right. Its
dependence on the data comes from a second formula, traced only when JAX asks for it, in which the
spectrum serves as a linear solver and is never differentiated.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxreg.core import RowProblem
from jaxreg.linalg import aligned_to, divide_or_zero, matmul, vanishing_ridge
from jaxreg.runtime import call_keeping_rule, elementwise_slope, keep_nan, partial_jvp
from jaxreg.shapes import Flag, PyTree
from jaxreg.solvers.spectral.spectrum import Spectrum

Pair = tuple[Array, Array]


class RidgeSystem(NamedTuple):
    """The equations (G + λΩ)β = X'Wy of the objective RSS/n + λ·β'Ωβ.

    Attributes:
        problem: With y of shape (rows, K).
        penalty: Ω: None for the identity, (p,) for a diagonal, or (p, p).
        spectrum: Their factorisation.
        proper: Whether to trust that λ > 0, however small it is, as for a prior.
    """

    problem: RowProblem
    penalty: Array | None
    spectrum: Spectrum
    proper: Flag = False

    def gram_times(self, vectors: Array) -> Array:
        """G times each of `vectors` (..., p)."""
        design = self.problem.design
        return design.correlations(design.fitted(vectors) * aligned_to(vectors, self.problem.w))

    def penalty_times(self, vectors: Array) -> Array:
        """Ω times each of `vectors` (..., p)."""
        return vectors if self.penalty is None else times(vectors, self.penalty)

    def inverse_on_range(self, lam: Array, vectors: Array) -> Array:
        """The part of (G + λΩ)⁻¹ times `vectors` that lies along the directions. It is frozen."""
        directions = self.spectrum.directions
        return matmul(
            matmul(vectors, directions.T) * aligned_to(vectors, self.spectrum.shrinkage(lam)),
            directions,
        )

    def inverse_on_null(self, vectors: Array) -> Array:
        """Ω⁻¹ on the null space of X, times `vectors`. It is frozen."""
        directions, duals, root = self.spectrum.directions, self.spectrum.duals, self.spectrum.root
        vectors = vectors - matmul(matmul(vectors, directions.T), duals)
        vectors = times(times(vectors, root), root.T)
        vectors = vectors - matmul(matmul(vectors, duals.T), directions)
        return jnp.where(self.deficient, vectors, 0)

    @property
    def deficient(self) -> Array:
        """Whether the columns that vary are linearly dependent. A prior covers the others too."""
        return self.spectrum.rank < ((self.problem.diagonal > 0) | self.proper).sum(
            dtype=self.problem.n.dtype
        )

    def reciprocal(self, lam: Array) -> Array:
        """1/λ, or 0 where λ is too small to tell from zero."""
        negligible = lam * self.spectrum.costs.max() < vanishing_ridge(lam)
        return divide_or_zero(1, jnp.where(negligible & jnp.logical_not(self.proper), 0, lam))


def follow_solution(system: RidgeSystem, lam: Array, start: Array, target: Array) -> Array:
    """`start` (..., p), which solves (G + λΩ)β = `target`, as a smooth function of the rest.

    With dependent columns and λ = 0 these equations leave β open. The least penalty then settles
    it: Ωβ = Gμ for a multiplier μ, which has derivatives as long as the rank does not change.
    """
    frozen, frozen_lam, start = lax.stop_gradient((system, lam, start))
    reciprocal = aligned_to(start, frozen.reciprocal(frozen_lam)[..., None])
    is_open = frozen.deficient & (reciprocal == 0)

    def equations(unknowns: Pair) -> Pair:
        coef, multiplier = unknowns
        pull = system.penalty_times(coef)
        normal = system.gram_times(coef) + aligned_to(pull, lam[..., None]) * pull
        return normal, pull - system.gram_times(multiplier)

    def multiplier_for(pull: Array) -> Array:
        return frozen.inverse_on_range(jnp.zeros_like(frozen_lam), jnp.where(is_open, pull, 0))

    def solve(sides: Pair) -> Pair:
        normal, least = sides
        coef = frozen.inverse_on_range(frozen_lam, normal)
        coef += frozen.inverse_on_null(jnp.where(is_open, least, normal * reciprocal))
        return coef, multiplier_for(frozen.penalty_times(coef) - least)

    def solve_transposed(_: object, sides: Pair) -> Pair:
        pull = multiplier_for(sides[1])
        normal = sides[0] + frozen.penalty_times(pull)
        null = frozen.inverse_on_null(normal)
        along = frozen.inverse_on_range(frozen_lam, normal) + null * reciprocal
        return along, jnp.where(is_open, null, 0) - pull

    normal, least = equations((start, multiplier_for(frozen.penalty_times(start))))
    # Only the change in the residuals is solved for. Their round-off, over a small λ, is not small.
    # JAX fails if only one side has a tangent, as when y alone moves, so the second gets a zero.
    target = aligned_to(normal, target)
    sides = target - normal, 0 * (target - normal) - least
    change = jax.tree.map(lambda side: side - lax.stop_gradient(side), sides)
    step, _ = lax.custom_linear_solve(equations, change, lambda _, b: solve(b), solve_transposed)
    return start + step


def with_data_derivative(
    value: Array, formula: Callable[[RidgeSystem, Array], Array], system: RidgeSystem, lam: Array
) -> Array:
    """`value`, which has derivatives in `lam` alone, with those of `formula` in the data too.

    `lam` is (L, K) or (L, 1), and entry [l, k] of the result may depend on that entry of it alone.
    """
    return value + _vanishing(formula)(system, lam, lax.stop_gradient(value))


def _vanishing(formula: Callable[..., Array]) -> Callable[..., Array]:
    """`formula` less its value at the present data: zeros like `like`, whatever λ is."""

    @jax.custom_jvp
    def vanishing(system: RidgeSystem, lam: Array, like: Array) -> Array:
        return keep_nan(like, 0.0)

    def rule(primals: PyTree, tangents: PyTree) -> Pair:
        (system, lam, like), (d_system, d_lam, _) = primals, tangents
        tangent = partial_jvp(lambda system: formula(system, lam), system, d_system, like)
        if not isinstance(d_lam, SymbolicZero):
            # This term is zero too, but it carries the mixed second derivatives.
            d_lam = d_lam.reshape(*lam.shape, *[1] * (like.ndim - lam.ndim))
            tangent += d_lam * call_keeping_rule(_vanishing(elementwise_slope(formula)), *primals)
        return call_keeping_rule(vanishing, *primals), tangent

    vanishing.defjvp(rule, symbolic_zeros=True)
    return vanishing


def times(vectors: Array, matrix: Array) -> Array:
    """`vectors @ matrix`, where a diagonal matrix is held as a vector."""
    return vectors * aligned_to(vectors, matrix) if matrix.ndim == 1 else matmul(vectors, matrix)
