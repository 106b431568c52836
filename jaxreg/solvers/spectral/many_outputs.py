"""Ridge's leave-one-out error for many outputs, without the residuals of each λ.

The error is a sum of squared residuals, in which row i has the weight 1/(1 − hᵢ)². Those weights
are the same for every output, and as λ varies they keep close to a few patterns. The sum under one
pattern is a quadratic form in the shrinkage, whose matrices serve every λ. So the products with
the data number the patterns, and not the values of λ.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxreg.core import RowProblem
from jaxreg.linalg import divide_or_zero, matmul, sum_over_rows, tolerance
from jaxreg.runtime import at, in_pieces, in_turn, loops, put
from jaxreg.shapes import PerRow, Scalar
from jaxreg.solvers.spectral.spectrum import Spectrum

# Below this many multiplications, the residuals cost less than compiling a second route does.
_WORTH_PATTERNS = 1_000_000_000
_FEWEST_PATTERNS, _MOST_PATTERNS = 4, 32
_LEAST_SLACK = 0.05
_SINGLE_ROUND_OFF = 2.0**-24


def room_for_patterns(problem: RowProblem, lam: Array) -> int:
    """How many patterns would still save time, in no more memory than the data's; or 0."""
    (rows, p), outputs, length = problem.design.shape, problem.y.shape[1], len(lam)
    room = min(length * outputs // (outputs + p), rows // p, _MOST_PATTERNS)
    large = rows * p * outputs * length >= _WORTH_PATTERNS
    fits = lam.shape[1] == 1 and length <= 2 * (outputs + p) and room >= _FEWEST_PATTERNS
    return room if large and fits else 0


@in_turn
def error_by_patterns(
    problem: RowProblem, spectrum: Spectrum, lam: Array, share: PerRow, intercept: bool, room: int
) -> tuple[Array, Array]:
    """The errors (L, K), and whether `room` patterns gave every weight to the tolerance.

    Each row loses `share` of the weight. The relative error is at most twice that of the weights.
    """
    U, w = matmul(problem.design.dense(), spectrum.directions.T), problem.w
    slack = 1 - share[None] * (int(intercept) + matmul(spectrum.shrinkage(lam[:, 0]), (U**2).T))
    # Near a leverage of 1 this difference cancels, which the direct route avoids.
    clear = slack.min() > _LEAST_SLACK
    inflation = jnp.where(clear, slack, 1) ** -2
    level = sum_over_rows(inflation, w)[:, None]
    mixtures, patterns, tails = _patterns(inflation / level, room)
    allowed = tolerance(None, U) / 2
    needed = (tails > allowed).sum(dtype=jnp.int32)
    enough = clear & (needed <= room)

    # As the spectrum's floor has them, so that a program that needs both takes one product.
    residuals = problem.residual(matmul(spectrum.scores, spectrum.directions).T)
    squares = residuals**2
    size = jnp.sqrt(sum_over_rows(w, squares))
    parts = U, divide_or_zero(residuals, size)

    def products(dtype: DTypeLike, start: Scalar, stop: Scalar, sums: Array) -> Array:
        def run() -> Array:
            joined = jnp.concatenate([part.astype(dtype) for part in parts], axis=1)
            across = lax.optimization_barrier(U.T.astype(dtype))

            def add(m: Scalar, sums: Array) -> Array:
                weights = (at(patterns, m) * w * len(w)).astype(dtype)
                return put(sums, m, matmul(across * weights[None], joined) / len(w))

            return loops.fori_loop(start, stop, add, sums)

        return loops.cond(enough & (start < stop), run, lambda: sums)

    # A pattern this faint leaves float32's round-off below the tolerance, at half the time.
    k, zero = U.shape[1], jnp.int32(0)
    sums = jnp.zeros((room, k, k + len(size)), U.dtype)
    strong = zero
    if U.dtype == jnp.float64:
        strong = (tails * _SINGLE_ROUND_OFF > allowed).sum(dtype=jnp.int32)
        sums = products(U.dtype, zero, strong, sums)
    sums = products(jnp.float32, strong, needed, sums)

    growth = functools.partial(_growth, spectrum, sums, size)
    added = in_pieces(growth, (lam[:, 0], mixtures), sums[0].size, U.size + residuals.size)
    return sum_over_rows(inflation * w[None], squares) + level * added, enough


def _patterns(ratios: Array, room: int) -> tuple[Array, Array, Array]:
    """`ratios` (L, rows) as 1 + mixtures (L, room) times patterns (room, rows).

    Entry m of the third result bounds the relative error of keeping only the first m patterns.
    """
    patterns, values, mixtures = jnp.linalg.svd((ratios - 1).T, full_matrices=False)
    peaks = jnp.abs(patterns).max(0)
    mixtures = mixtures.T * (values * peaks)[None]
    tails = lax.cumsum(jnp.abs(mixtures), 1, reverse=True) / ratios.min(1, keepdims=True)
    return mixtures[:, :room], divide_or_zero(patterns, peaks).T[:room], tails.max(0)


def _growth(spectrum: Spectrum, sums: Array, size: Array, models: tuple[Array, Array]) -> Array:
    """What shrinking adds to the weighted mean square (L, K) of the least-squares residuals."""
    (lam, mixtures), k = models, sums.shape[1]
    matrices = matmul(mixtures, sums.reshape(len(sums), -1)).reshape(len(lam), *sums.shape[1:])
    removed = (lam[:, None] * spectrum.rates(lam))[..., None] * spectrum.scores.T[None]
    pull = matmul(matrices[..., :k], removed) + 2 * matrices[..., k:] * size[None, None]
    return (removed * (removed + pull)).sum(1)
