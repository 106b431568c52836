"""Diagonalises a least-squares problem and a quadratic penalty together, once for every λ.

With G = X'WX and the penalty β'Ωβ, the directions D satisfy DGD' = I and DΩD' = diag(costs). Ridge
then multiplies each least-squares coordinate by 1 / (1 + λ·cost), which is ESL (3.47).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxreg.core import RowProblem
from jaxreg.linalg import (
    Singular,
    aligned_to,
    decompose,
    divide_or_zero,
    epsilon,
    half_digits,
    matmul,
    plain_svd,
    rank_tolerance,
    remnant,
    sum_over_rows,
    well_conditioned,
)
from jaxreg.runtime import in_turn, loops
from jaxreg.solvers.spectral.reduction import reduce_rows


class Spectrum(NamedTuple):
    """k = min(rows, p) directions, of which those beyond the rank are zero. It has no derivative.

    Attributes:
        directions: (k, p), the rows of D.
        duals: (k, p), the rows of DG.
        costs: (k,), the penalty on each direction: 1/d² for a singular value d, 0 if it is free.
        scores: (K, k), the least-squares coordinates of each output.
        kept: (k,), whether each direction exists.
        floor: (K,), RSS / n of least squares.
        root: T with TT' a generalised inverse of Ω: (p,) if diagonal, else (p, p).
    """

    directions: Array
    duals: Array
    costs: Array
    scores: Array
    kept: Array
    floor: Array
    root: Array

    @property
    def rank(self) -> Array:
        """The rank of X, as a float."""
        return self.kept.sum(dtype=self.costs.dtype)

    def shrinkage(self, lam: Array) -> Array:
        """The factor (..., k) on each direction."""
        lam = lam[..., None]
        return jnp.where(self.kept, 1 / (1 + lam * aligned_to(lam, self.costs)), 0)

    def rates(self, lam: Array) -> Array:
        """The share (..., k) that is taken off each direction, over λ."""
        shrinkage = self.shrinkage(lam)
        return shrinkage * aligned_to(shrinkage, self.costs)

    def coef(self, lam: Array) -> Array:
        """Coefficients (L, K, p) for `lam` of shape (L, K) or (L, 1)."""
        return matmul(self.shrinkage(lam) * self.scores[None], self.directions)

    def mean_square(self, fitted: Array) -> Array:
        """RSS / n over all outputs, for models with the coordinates `fitted` (L, K, k)."""
        return self.floor.sum() + ((self.scores[None] - fitted) ** 2).sum((1, 2))


@in_turn
def least_squares_spectrum(
    problem: RowProblem, solver: str = "auto", any_rank: bool = True
) -> Spectrum:
    """A spectrum for λ = 0 alone, for y (rows, K). Independent columns need no SVD.

    Without `any_rank` a tall problem compiles none, and dependent columns give the rank 0.
    """
    rows, p = problem.design.shape
    A, b = reduce_rows(problem, solver, apart=solver != "svd")
    norms = jnp.sqrt(problem.diagonal)
    inverse, ones = divide_or_zero(1, norms), jnp.ones_like(norms)

    def minimum_norm() -> _Basis:
        factor = ones
        if rows > p:
            # The norm has no say in an identified coefficient. Making those cheap keeps round-off
            # in the null space from trading them against the others.
            space = row_space(A, norms)
            largest = jnp.where(space.identified, 0, norms).max()
            cheap = jnp.where(largest > 0, largest, 1) * jnp.sqrt(space.noise / rank_tolerance(A))
            factor = jnp.where(space.identified, cheap * inverse, 1)
        return _basis(decompose(A * factor[None], norms * factor), factor)

    if rows <= p or solver == "svd":
        basis = minimum_norm()
    else:
        identity, varies = jnp.zeros_like(A) + jnp.eye(p, dtype=A.dtype), jnp.sign(norms)
        images = identity * varies[None]
        whitener = solve_triangular(A * inverse[None] + (identity - images), images)
        full_rank = jnp.linalg.norm(whitener) * jnp.sqrt(varies.sum()) * rank_tolerance(A) < 1
        basis = _Basis(whitener.T * inverse[None], images, varies)
        if any_rank:
            basis = loops.cond(full_rank, lambda: basis, minimum_norm)
        else:
            basis = _Basis(*(jnp.where(full_rank, part, 0) for part in basis))
    return _spectrum(problem, A, b, basis, ones)


@in_turn
def ridge_spectrum(
    problem: RowProblem, penalty: Array | None = None, even: bool = False
) -> Spectrum:
    """The spectrum for y (rows, K) and Ω: None for I, (p,) for a diagonal, or (p, p).

    Without a penalty the directions are the principal components, largest first. `even` promises
    standardised columns.
    """
    A, b = reduce_rows(problem)
    norms = jnp.sqrt(problem.diagonal)
    if penalty is None:
        ones = jnp.ones_like(norms)
        return _spectrum(problem, A, b, _basis(decompose(A, norms, even), ones), ones)
    if penalty.ndim == 1:
        basis, root = _with_free_columns(A, norms, penalty)
        return _spectrum(problem, A, b, basis, root)
    axes, penalty = penalty_axes(penalty, norms > 0)
    basis, root = _with_free_columns(
        matmul(A, axes), jnp.sqrt(matmul(problem.diagonal, axes**2)), penalty
    )
    basis = basis._replace(directions=matmul(basis.directions, axes.T))
    return _spectrum(problem, A, b, basis, axes * root[None])


def penalty_axes(matrix: Array, varies: Array) -> tuple[Array, Array]:
    """Axes Q (p, p) and the diagonal of Q'ΩQ, for the columns that vary.

    An entry is negative only if Ω is clearly not positive semidefinite.
    """
    diagonal = jnp.abs(jnp.diagonal(matrix))
    unit = jnp.where(varies, jnp.where(diagonal > 0, diagonal, 1) ** -0.5, 0)
    # Constant columns are penalised, so that the round-off in their axes is not fitted freely.
    apart = jnp.diag(~varies).astype(matrix.dtype)
    values, vectors = jnp.linalg.eigh(matrix * unit[None] * unit[:, None] + apart)
    largest = jnp.maximum(values[-1], 1)
    zero = (values < 8 * epsilon(matrix) * largest) & (values > -(half_digits(matrix)) * largest)
    return unit[:, None] * vectors, jnp.where(zero, 0, values)


class RowSpace(NamedTuple):
    """The combinations of coefficients that the data determines, for columns of unit norm.

    Attributes:
        basis: (k, p), orthonormal rows, and zero rows beyond the rank.
        identified: (p,), whether each column takes no part in any linear dependence.
        noise: The relative distance from the space that round-off can account for.
    """

    basis: Array
    identified: Array
    noise: Array


def row_space(A: Array, norms: Array) -> RowSpace:
    """The row space of A (k, p), k ≤ p, whose columns have these norms."""
    _, values, right = plain_svd(A * divide_or_zero(1, norms)[None], jnp.ones_like(norms))
    condition = values[0] / jnp.where(values > 0, values, jnp.inf).min()
    noise = jnp.minimum(rank_tolerance(A) * jnp.maximum(condition, 1), well_conditioned(A))
    basis = jnp.where(values[:, None] > 0, right, 0)
    if len(A) < A.shape[1]:
        return RowSpace(basis, 1 - (basis**2).sum(0) < remnant(A), noise)
    return RowSpace(basis, jnp.linalg.norm(right - basis, axis=0) < noise, noise)


class _Basis(NamedTuple):
    """Directions (k, p), their images under A (k, k), and lengths (k,): 0 if absent, ∞ if free."""

    directions: Array
    images: Array
    lengths: Array


def _basis(singular: Singular, factor: Array) -> _Basis:
    """The basis for A, from the SVD of `A * factor`."""
    left, values, right = singular
    directions = right * divide_or_zero(1, values)[:, None] * factor[None]
    return _Basis(directions, jnp.where(values[:, None] > 0, left, 0), values)


def _with_free_columns(A: Array, norms: Array, penalty: Array) -> tuple[_Basis, Array]:
    """Fits the unpenalised columns first, and diagonalises what they leave of the others."""
    unit = jnp.where(penalty > 0, 0, divide_or_zero(1, norms))
    root = jnp.where(norms > 0, divide_or_zero(1, jnp.sqrt(jnp.maximum(penalty, 0))), 0)
    nothing = _Basis(jnp.zeros_like(A), jnp.zeros_like(A[:, : len(A)]), jnp.zeros_like(A[:, 0]))
    free = loops.cond(
        unit.any(),
        lambda: _basis(decompose(A * unit[None], norms * unit, True), unit),
        lambda: nothing,
    )
    overlap = matmul(free.images, A)
    rest = _basis(decompose((A - matmul(free.images.T, overlap)) * root[None], norms * root), root)
    adjustment = matmul(matmul(rest.directions, overlap.T), free.directions)
    rest = rest._replace(directions=rest.directions - adjustment)
    free = free._replace(lengths=jnp.where(free.lengths > 0, jnp.inf, free.lengths))
    both = _Basis(*map(jnp.concatenate, zip(free, rest, strict=True)))
    longest = jnp.argsort(-both.lengths)[: len(A)]
    return _Basis(*(part[longest] for part in both)), root


def _spectrum(problem: RowProblem, A: Array, b: Array, basis: _Basis, root: Array) -> Spectrum:
    scores = matmul(basis.images, b).T
    residual = problem.residual(matmul(scores, basis.directions).T)
    return Spectrum(
        directions=basis.directions,
        duals=matmul(basis.images, A),
        costs=divide_or_zero(1, basis.lengths) ** 2,
        scores=scores,
        kept=basis.lengths > 0,
        floor=sum_over_rows(problem.w, residual**2),
        root=root,
    )
