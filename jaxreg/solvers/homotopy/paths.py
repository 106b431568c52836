"""The homotopy's entry points, for a problem in either form."""

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import GramProblem, Problem
from jaxreg.linalg import divide_or_zero, noticeable, resolution
from jaxreg.solvers.homotopy import orthogonal, whole, wide
from jaxreg.solvers.homotopy.pivots import Terms, Variant, negligible, round_off
from jaxreg.solvers.homotopy.samples import Samples

# FS₀ may pivot several times at one knot.
_PIVOTS_PER_KNOT = 8
_END_DOUBT = 0.01


def suits_gram(rows: int, p: int) -> bool:
    """Whether the whole Gram matrix is cheaper than a working set."""
    return p <= rows + rows // 2 + 256


def knots_of(
    problem: Problem, variant: Variant, size: int, wanted: Array | int, careful: bool = False
) -> Samples:
    """At least the first `wanted` ≤ `size` knots, padded to `size` by repeating the last.

    `careful` follows the path on the rows, with no cross-products.
    """
    terms, max_steps = Terms(jnp.ones_like(problem.diagonal)), jnp.int32(_PIVOTS_PER_KNOT * size)
    if isinstance(problem, GramProblem):
        knots = whole.at_knots(problem, terms, variant, size, wanted, max_steps)
    elif careful:
        knots = orthogonal.at_knots(problem.reduced(), terms, variant, size, wanted, max_steps)
    else:
        knots = wide.at_knots(problem, terms, variant, size, wanted, max_steps)
    steps = jnp.minimum(jnp.arange(size, dtype=jnp.int32), jnp.maximum(knots.filled - 1, 0))
    # FS₀ can go on taking steps once the correlations are mere round-off.
    spent = knots.lams[steps[-1]] <= negligible(problem.yy) * _shortest_column(problem)
    coef = knots.coef[steps]
    if variant == "lasso":
        coef = _without_jumps(problem, coef, knots.lams[steps])
    return knots._replace(
        coef=coef,
        lams=knots.lams[steps],
        steps=steps,
        finished=knots.finished | (spent & (knots.filled > 0)),
    )


def has_clear_end(problem: Problem, lams: Array, norms: Array) -> Array:
    """Whether the knots' norms have settled by the λ at which correlations become round-off."""
    noise = 2 * round_off(problem.yy) * _shortest_column(problem)
    last_clear = between(norms, position_of(-lams, -noise[None]))[0]
    return norms[-1] - last_clear <= _END_DOUBT * norms[-1]


def _shortest_column(problem: Problem) -> Array:
    return jnp.sqrt(jnp.where(problem.diagonal > 0, problem.diagonal, problem.diagonal.max()).min())


def _without_jumps(problem: Problem, coef: Array, lams: Array) -> Array:
    """Keeps the model still over steps of length zero.

    When a nearly dependent column enters, the pivots that follow at the same λ can drop
    coefficients that are not yet zero. The others make up for that only at the next real step.
    """
    moved = jnp.diff(lams, prepend=jnp.inf) != 0
    first = coef[lax.cummax(jnp.where(moved, jnp.arange(len(lams)), 0))]
    jump = (jnp.abs(coef - first) * jnp.sqrt(problem.diagonal)[None]).max(1, keepdims=True)
    return jnp.where(jump > negligible(problem.yy), first, coef)


def between(values: Array, position: Array) -> Array:
    """Interpolates along the first axis of `values`, exactly at whole positions."""
    position = jnp.minimum(position, len(values) - 1)
    first = jnp.floor(position).astype(jnp.int32)
    share = (position - jnp.floor(position)).reshape(-1, *[1] * (values.ndim - 1))
    return values[first] + share * (values[jnp.minimum(first + 1, len(values) - 1)] - values[first])


def position_of(rising: Array, targets: Array) -> Array:
    """The first fractional position at which the knots' values, `rising`, reach each target."""
    first = jnp.clip((rising[None] < targets[:, None]).sum(1) - 1, 0, len(rising) - 2)
    share = divide_or_zero(targets - rising[first], rising[first + 1] - rising[first])
    return first.astype(share.dtype) + jnp.clip(share, 0, 1)


def is_on_path(problem: Problem, variant: Variant, coef: Array, lams: Array, moves: Array) -> Array:
    """Whether each model has the correlations that define the path at its λ.

    `moves` is the change in the coefficients over the segment that leads to each model.
    """
    correlation = problem.correlation(coef)
    moves = jnp.where(
        jnp.abs(moves) > resolution(moves) * jnp.abs(coef).max(1, keepdims=True), moves, 0
    )
    tied = {"lasso": coef, "stagewise": moves, "lar": jnp.where(coef != 0, correlation, 0)}[variant]
    error = jnp.abs(correlation - lams[:, None] * jnp.sign(tied))
    error = jnp.where(tied != 0, error, error - lams[:, None])
    allowed = noticeable(coef) * jnp.sqrt(problem.diagonal) * jnp.sqrt(problem.yy)
    return (error <= allowed[None]).all(1)
