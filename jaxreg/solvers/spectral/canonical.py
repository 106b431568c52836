"""The directions in which several outputs are best predicted."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg.core import RowProblem
from jaxreg.designs import Dense
from jaxreg.linalg import aligned_to, drift, matmul, rank_tolerance
from jaxreg.solvers.spectral.spectrum import Spectrum, least_squares_spectrum


class OutputAxes(NamedTuple):
    """M = min(K, k) pairs of directions, the best predicted first. Absent ones are zero.

    Attributes:
        strengths: (M,), the canonical correlations, or in the plain metric singular values.
        outputs: (M, K), the rows of U' in ESL (3.69).
        inverse: (M, K), the rows of U⁻.
        inputs: (M, k), the matching variates of X, in the coordinates of its spectrum.
        output_rank: The rank of Y.
    """

    strengths: Array
    outputs: Array
    inverse: Array
    inputs: Array
    output_rank: Array

    def smooth(self, factors: Array, scores: Array) -> Array:
        """U diag(factors) U⁻ applied to `scores` (..., K, k), for `factors` (..., M)."""
        return matmul(
            self.inverse.T,
            factors[..., None] * aligned_to(factors[..., None], matmul(self.outputs, scores)),
        )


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
    )


def _order_perfect_pairs(correlations: Array, coef: Array) -> Array:
    """A rotation that orders pairs with correlation 1, as on wide data, by smallest coefficients.

    Any order minimises the loss. This one is the limit of a vanishing ridge penalty.
    """
    perfect = correlations > 1 - drift(coef)
    coef = jnp.where(perfect[:, None], coef, 0)
    coef = coef / jnp.where(perfect.any(), jnp.linalg.norm(coef), 1)
    apart = jnp.where(perfect, 0, 2 + jnp.arange(len(coef))).astype(coef.dtype)
    return jnp.linalg.eigh(matmul(coef, coef.T) + jnp.diag(apart))[1].T
