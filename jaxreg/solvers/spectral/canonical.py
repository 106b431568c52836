"""The directions in which several outputs are best predicted."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import RowProblem
from jaxreg.designs import Dense
from jaxreg.linalg import aligned_to, divide_or_zero, drift, matmul, rank_tolerance, sum_over_rows
from jaxreg.solvers.spectral.eigenvectors import follow_matrix, groups_of, straightening
from jaxreg.solvers.spectral.spectrum import Spectrum, least_squares_spectrum


class OutputAxes(NamedTuple):
    """M = min(K, k) pairs of directions, the best predicted first. Absent ones are zero.

    Attributes:
        strengths: (M,), the canonical correlations, or in the plain metric singular values.
        outputs: (M, K), the rows of U' in ESL (3.69).
        inverse: (M, K), the rows of U⁻.
        inputs: (M, k), the matching variates of X, in the coordinates of its spectrum.
        output_rank: The rank of Y.
        axes, whitener: (M, m) and (m, K), whose product is `outputs`. The axes are orthonormal.
    """

    strengths: Array
    outputs: Array
    inverse: Array
    inputs: Array
    output_rank: Array
    axes: Array
    whitener: Array

    def smooth(self, factors: Array, scores: Array) -> Array:
        """U diag(factors) U⁻ applied to `scores` (..., K, k), for `factors` (..., M)."""
        variates = aligned_to(factors[..., None], matmul(self.outputs, scores))
        return matmul(self.inverse.T, factors[..., None] * variates)


def output_axes(
    problem: RowProblem, spectrum: Spectrum, scores: Array, canonical: bool = True
) -> OutputAxes:
    """The SVD of `scores` (K, k): after whitening the outputs if `canonical`, else as they are."""
    outputs = least_squares_spectrum(
        problem._replace(design=Dense(problem.y), y=problem.y[:, :1], diagonal=problem.yy), "qr"
    )
    whitener = colourer = jnp.eye(len(scores), dtype=scores.dtype)
    if canonical:
        whitener, colourer = outputs.directions, outputs.duals
    left, strengths, inputs = jnp.linalg.svd(matmul(whitener, scores), full_matrices=False)
    left = left.T
    if canonical:
        rotation = _order_perfect_pairs(strengths, matmul(inputs, spectrum.directions))
        left, inputs = matmul(rotation, left), matmul(rotation, inputs)
        strengths = jnp.minimum(strengths, 1)
    exists = strengths > rank_tolerance(scores) * (1 if canonical else strengths[0])
    left, inputs = jnp.where(exists[:, None], left, 0), jnp.where(exists[:, None], inputs, 0)
    return OutputAxes(
        jnp.where(exists, strengths, 0),
        matmul(left, whitener),
        matmul(left, colourer),
        inputs,
        outputs.rank,
        left,
        whitener,
    )


def follow_axes(
    axes: OutputAxes, problem: RowProblem, coef: Array, cuts: Array, canonical: bool
) -> OutputAxes:
    """`axes` as a function of the problem, to any order. `cuts` is as in `groups_of`.

    `coef` (2, K, p) is least squares and then ridge, each with its own derivatives.
    """
    whitener = colourer = axes.whitener
    perfect = _is_perfect(axes.strengths) & canonical
    if canonical:
        variates = matmul(whitener, problem.y.T)
        weighted = variates * problem.w[None]
        triangle = straightening(sum_over_rows(weighted, variates.T))
        whitener = matmul(triangle, whitener)
        colourer = matmul(triangle, sum_over_rows(weighted, problem.y))
    whitened = matmul(whitener, coef)
    explained = matmul(whitened[1], matmul(problem.xy, whitener.T))
    squares = jnp.where(perfect, 1, axes.strengths**2)
    turned = follow_matrix(explained, axes.axes, squares, groups_of(squares, cuts))
    if canonical:
        # What ridge takes from a perfect pair, over λ, is this product of the two fits.
        least_squares, ridge = jnp.where(perfect[:, None], matmul(turned, whitened), 0)
        scale = divide_or_zero(1, jnp.linalg.norm(lax.stop_gradient(ridge)))
        order = matmul(least_squares * scale, ridge.T * scale) + _apart(perfect, squares)
        values, same = jnp.diagonal(order), jnp.eye(len(order), dtype=order.dtype)
        groups = groups_of(lax.stop_gradient(values), cuts)
        turned = matmul(follow_matrix(order, same, values, groups), turned)
    return axes._replace(outputs=matmul(turned, whitener), inverse=matmul(turned, colourer))


def _is_perfect(correlations: Array) -> Array:
    return correlations > 1 - drift(correlations)


def _apart(perfect: Array, like: Array) -> Array:
    """A diagonal that keeps the other pairs as they are, after the perfect ones."""
    return jnp.diag(jnp.where(perfect, 0, 2 + jnp.arange(len(like), dtype=like.dtype)))


def _order_perfect_pairs(correlations: Array, coef: Array) -> Array:
    """A rotation that orders pairs with correlation 1, as on wide data, by smallest coefficients.

    Any order minimises the loss. This one is the limit of a vanishing ridge penalty.
    """
    perfect = _is_perfect(correlations)
    coef = jnp.where(perfect[:, None], coef, 0)
    coef = coef / jnp.where(perfect.any(), jnp.linalg.norm(coef), 1)
    return jnp.linalg.eigh(matmul(coef, coef.T) + _apart(perfect, coef))[1].T
