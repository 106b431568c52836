"""Iterative refinement of least squares, with residuals of half as many digits again.

A factorisation's error grows with the square of the condition number when the residual is large.
Correcting by gradients that are exact for the data as stored removes it (Björck, 1967).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import origin_of
from jaxreg.linalg import aligned_to, epsilon, matmul, sum_over_rows
from jaxreg.runtime import loops

_STEPS = 6


class Refined(NamedTuple):
    """One output's model in the units of the data."""

    coef: Array
    intercept: Array
    rss: Array
    gain: Array  # What one more step would take off RSS / n.


def refine(
    X: Array, y: Array, weights: Array, whitener: Array, intercept: bool, start: Array
) -> Refined:
    """Refines the coefficients `start`. The rows of `whitener` make the centred X orthonormal."""
    values, counts, total = jnp.column_stack([X, y]), weights[:, None] > 0, weights.sum()
    # Values within a factor of two of each other subtract exactly, which removes a large offset.
    origin = origin_of(values, weights)[None]
    near = ~counts | (2 * jnp.abs(values - origin) <= jnp.abs(origin))
    origin = jnp.where(near.all(0, keepdims=True) & intercept, origin, 0)
    design = jnp.where(counts, jnp.column_stack([jnp.ones_like(y), values - origin]), 0)
    means = sum_over_rows(weights / total, design)[1:] * int(intercept)

    def step(model: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Refined]:
        coef, offset = model
        terms = jnp.concatenate([-offset[None], -coef, jnp.ones(1, y.dtype)])
        residual = _sum(*_product(design, terms), axis=1)
        weighted = _product(weights, *_renormalised(*residual))
        moments = _product(design[:, :-1].T, *_renormalised(*weighted))
        gradient = sum(_sum(*moments, axis=1)) / total
        shift = gradient[0] * int(intercept)
        scores = matmul(whitener, gradient[1:] - means[:-1] * shift)
        change, rss = matmul(scores, whitener), sum_over_rows(weights, (sum(residual) - shift) ** 2)
        here = Refined(coef, offset + shift, rss, matmul(scores, scores))
        return (coef + change, offset + (shift - matmul(means[:-1], change))), here

    each = loops.scan(step, (start, means[-1] - matmul(means[:-1], start)), None, _STEPS)[1]
    # Once the gains are round-off the last model is as good as any, but rough steps may grow.
    settled = each.gain[-1] <= 16 * each.gain.min()
    best = Refined(
        *(part[jnp.where(settled, _STEPS - 1, jnp.nanargmin(each.gain))] for part in each)
    )
    return best._replace(
        intercept=best.intercept + (origin[0, -1] - matmul(origin[0, :-1], best.coef))
    )


def _leading_bits(values: Array, bits: int) -> Array:
    return lax.reduce_precision(values, jnp.finfo(values.dtype).nexp, bits)


def _product(a: Array, b: Array, b_rest: Array | float = 0) -> tuple[Array, Array]:
    """a·(b + b_rest), as a part that is exact and a far smaller one."""
    b, b_rest = aligned_to(a, b), aligned_to(a, b_rest)
    half = (jnp.finfo(a.dtype).nmant - 1) // 2
    a_high, b_high = _leading_bits(a, half), _leading_bits(b, half)
    return a_high * b_high, a_high * (b - b_high) + (a - a_high) * b + a * b_rest


def _sum(exact: Array, rest: Array, axis: int) -> tuple[Array, Array]:
    """The sum of both parts. Multiples of one power of two add up with no round-off."""
    bound = _leading_bits(jnp.abs(exact).sum(axis, keepdims=True), 0)
    unit = jnp.maximum(4 * epsilon(exact) * bound, jnp.finfo(exact.dtype).tiny)
    coarse = jnp.round(exact / unit) * unit
    return coarse.sum(axis), ((exact - coarse) + rest).sum(axis)


def _renormalised(high: Array, low: Array) -> tuple[Array, Array]:
    """The rounded sum, and what rounding took from it (Knuth's two-sum)."""
    total = high + low
    from_low = total - high
    return total, (high - (total - from_low)) + (low - from_low)
