"""The directions of principal components and partial least squares, as formulas in the data.

Unless X is too large to factor, they are traced only for a derivative. Each gives directions
D (k, p) with DGD' = I, of which a model uses the first few; those that do not exist are zero.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import RowProblem
from jaxreg.linalg import divide_or_zero, matmul, rank_tolerance, safe_sqrt, sum_over_rows
from jaxreg.runtime import in_turn, loops, put
from jaxreg.shapes import Flag, Scalar
from jaxreg.solvers.spectral.eigenvectors import (
    follow_eigenvectors,
    follow_matrix,
    groups_of,
    straightening,
)
from jaxreg.solvers.spectral.spectrum import Spectrum

# Up to this many steps are all taken and kept, which compiles faster than choosing.
_FEW_STEPS = 32


class Directions(NamedTuple):
    """D (k, p), and DG."""

    directions: Array
    duals: Array

    def scores(self, problem: RowProblem) -> Array:
        """(K, k), the coordinates of each output."""
        return matmul(self.directions, problem.xy).T


# The directions so far, and the covariances (K, p) of the columns with the residuals.
_State = tuple[Directions, Array]


def principal_directions(problem: RowProblem, spectrum: Spectrum, cuts: Flag = False) -> Directions:
    """The principal components. `cuts` is as in `groups_of`."""
    variances, shortness = divide_or_zero(1, spectrum.costs), jnp.sqrt(spectrum.costs)[:, None]
    axes = divide_or_zero(spectrum.directions, shortness)
    groups = groups_of(variances, cuts)
    rough = follow_eigenvectors(_gram_times, problem, axes, variances, groups) * shortness
    duals = _gram_times(problem, rough)
    triangle = straightening(matmul(duals, rough.T))
    return Directions(matmul(triangle, rough), matmul(triangle, duals))


def partial_directions(problem: RowProblem, count: Scalar, most: int | None = None) -> Directions:
    """The first `count` directions of ESL Algorithm 3.3, by its own steps.

    With `most`, there is room for only so many, and they end once the fit is least squares.
    """
    k, p = most or min(problem.design.shape), len(problem.diagonal)
    noise = rank_tolerance(problem.w) * jnp.sqrt(
        lax.stop_gradient(problem.yy[:, None] * problem.diagonal[None])
    )
    width = k if k <= _FEW_STEPS else math.isqrt(k)
    steps = jnp.arange(k + -k % width, dtype=jnp.int32).reshape(-1, width)

    def step(state: _State, number: Scalar) -> tuple[_State, None]:
        (directions, duals), covariances = state
        exists = (number < count) & (most is None or (jnp.abs(covariances) > noise).any())
        direction = jnp.where(exists, _shared_direction(covariances), 0)
        for _ in range(2):
            direction -= matmul(matmul(duals, direction), directions)
        direction = _of_unit_size(direction, jnp.sqrt(lax.stop_gradient(problem.diagonal)))
        z = problem.design.times(direction)
        factor = divide_or_zero(1, safe_sqrt(sum_over_rows(z**2, problem.w)))
        direction, dual = direction * factor, problem.design.correlations(z * problem.w) * factor
        found = Directions(put(directions, number, direction), put(duals, number, dual))
        return (found, covariances - jnp.outer(matmul(covariances, direction), dual)), None

    # A reverse derivative keeps the state of each step, so they are taken in rounds of √k.
    @jax.checkpoint
    def one_round(state: _State, numbers: Array) -> tuple[_State, None]:
        needed = numbers[0] < count
        return loops.mend_if(needed, lambda: loops.scan(step, state, numbers)[0], state), None

    zeros = jnp.zeros((steps.size, p), problem.w.dtype)
    start = Directions(zeros, zeros), problem.xy.T
    end = loops.scan(step, start, steps[0]) if width == k else loops.scan(one_round, start, steps)
    return Directions(*(part[:k] for part in end[0][0]))


def _shared_direction(covariances: Array) -> Array:
    """The direction with the largest total squared covariance (K, p) with the outputs."""
    covariances = _of_unit_size(covariances)
    if len(covariances) == 1:
        return covariances[0]
    # The shift makes every eigenvalue positive, and moves no vector.
    matrix = matmul(covariances, covariances.T) + jnp.eye(len(covariances), dtype=covariances.dtype)
    values, vectors = in_turn(jnp.linalg.eigh)(matrix)
    groups = groups_of(values, True)
    mixtures = follow_matrix(matrix, vectors.T, values, groups == groups[-1])
    return matmul(mixtures[-1], covariances)


def _of_unit_size(array: Array, units: Array | float = 1.0) -> Array:
    """`array` over a constant, which keeps its squares in range and changes no direction."""
    return array * lax.stop_gradient(divide_or_zero(1, jnp.abs(array * units).max()))


def _gram_times(problem: RowProblem, vectors: Array) -> Array:
    return problem.design.correlations(problem.design.fitted(vectors) * problem.w[None])
