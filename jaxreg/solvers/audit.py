"""Checks from the rows how far a penalised fit may be above its minimum.

A solver stops when each gradient is balanced to within an error e. Along a combination of columns
of length σ, the loss can still fall by (e/σ)², and cross-products cannot see a small σ at all. Only
curvature or the penalty limits that fall. `is_doubtful` shows cheaply that one of them does, and
`hidden_excess` measures the fall where it cannot.

Coefficients are flat, as in `path`, and objectives are doubled, like RSS / n.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import GramProblem, Problem, RowProblem, Solution
from jaxreg.linalg import (
    aligned_to,
    divide_or_zero,
    drift,
    epsilon,
    exceeds,
    half_digits,
    matmul,
    pivoted_factor,
    ratio_or,
    resolution,
    tolerance,
)
from jaxreg.penalties import Penalty, PiecewiseSmooth, Posed
from jaxreg.runtime import MAX_GRAM_COLUMNS, in_turn, loops, map_batch
from jaxreg.shapes import Flag, Number
from jaxreg.solvers.dependence import only_exactly_dependent

# Of wide data, at most this many free columns are tested by their cross-products.
_FEW_FREE_COLUMNS = 64
# A coefficient at a kink stays there if its gradient is this many errors inside the threshold.
_MARGIN = 16
# Directions are judged in nested sets, down to these powers of the grain, so that a very weak one
# which the penalty holds cannot mask a stronger one which it does not.
_LEVELS = (0.2, 0.4, 0.6, 1.0)
_WIDEST_EXPONENT = 60
_HALVINGS = 8


class Excess(NamedTuple):
    """How far each doubled objective may be above its minimum, and the Newton step toward it."""

    amount: Array
    step: Any


def gradient_error(problem: Problem, coefs: Array) -> Array:
    """The error that the solvers overlook in a unit column's correlation, for each model."""
    norms = jnp.sqrt(jnp.tile(problem.diagonal, problem.yy.size))
    error = drift(coefs) * jnp.sqrt(problem.yy.sum())
    return error + 8 * epsilon(coefs) * matmul(jnp.abs(coefs), norms)


def looseness(penalty: Penalty, lams: Array, norms: Array, error: Array) -> Array:
    """The `error` of each model as a share of the penalty's least threshold; at most 1.

    The objective is within the square of this share of its minimum over the penalised columns.
    """
    if not isinstance(penalty, PiecewiseSmooth):
        return jnp.ones_like(error)
    reach = jax.vmap(penalty.lam_max)(jnp.stack([norms, -norms])).max()
    return jnp.minimum(ratio_or(error * reach, lams, 1), 1)


def is_doubtful(
    problem: Problem,
    penalty: Penalty,
    lams: Array,
    coefs: Array,
    tol: Number,
    *,
    may_be_free: bool = False,
    violation: Number = 0,
    mean_square: Array | None = None,
) -> Array:
    """Whether each model needs `hidden_excess`.

    `violation` is the relative error in the gradient that a solver without a duality gap left.
    """
    problem, penalty, lams, coefs, mean_square = lax.stop_gradient(
        (problem, penalty, lams, coefs, mean_square)
    )
    p, yy = len(problem.diagonal), problem.yy.sum()
    norms = jnp.sqrt(jnp.tile(problem.diagonal, problem.yy.size))
    error = gradient_error(problem, coefs) + lax.stop_gradient(violation) * jnp.sqrt(yy)
    share, blurred = looseness(penalty, lams, norms, error) ** 2, jnp.bool_(False)
    if isinstance(problem, GramProblem):
        # Even a gap that the penalty holds is off by the cross-products' error times β.
        blurred = 8 * epsilon(coefs) * matmul(jnp.abs(coefs), norms) ** 2 > tol * yy
    free = jnp.zeros(p, bool)
    if may_be_free and isinstance(penalty, PiecewiseSmooth):
        free = penalty.unpenalized(coefs[0])[:p] & (problem.diagonal > 0)

    def objectives() -> Array:
        if mean_square is None:
            return yy
        # Batched, the sums over groups would copy the path twice.
        if penalty.separable:
            return mean_square + 2 * jax.vmap(penalty.value)(coefs, lams)
        return mean_square + 2 * map_batch(lambda model: penalty.value(*model), (coefs, lams))

    def is_curved(loose: Array, least: Array) -> Flag:
        if isinstance(problem, GramProblem) or p < min(len(problem.w), MAX_GRAM_COLUMNS):
            wanted = free | loose
            return _is_curved(problem.as_gram().gram, wanted & (problem.diagonal > 0), least)
        if not may_be_free:
            return jnp.bool_(False)
        few = lax.top_k(free.astype(jnp.int32), min(p, _FEW_FREE_COLUMNS))[1]
        curved = _is_curved(problem.columns(few).as_gram().gram, free[few], least)
        return curved & ~loose & (free.sum() <= len(few))

    def judged() -> Array:
        objective = objectives()
        loose = (share * objective > tol * yy) | blurred
        unheld = loose | (free.any() & (objective > tol * yy))
        least = divide_or_zero(jnp.where(unheld, error, 0).max() ** 2, tol * yy)
        return unheld & ~is_curved(loose.any(), least)

    # A convex minimum lies below the null objective, which clears most paths without their own.
    suspect = share > tol if penalty.convex else share * objectives() > tol * yy
    suspect = (suspect | blurred).any() | free.any()
    return in_turn(loops.cond)(suspect, judged, lambda: jnp.zeros(len(lams), bool))


def is_curved_after_all(
    problem: GramProblem, rows: RowProblem, coef: Array, gap: Array, tol: Number | None
) -> Array:
    """Whether exact dependence is all that made these models, (outputs, L, p), doubtful."""
    tol, norms = tolerance(tol, coef), jnp.sqrt(problem.diagonal)
    size = jnp.sqrt(problem.yy.reshape(len(coef), -1).sum(1, keepdims=True))
    lengths = divide_or_zero(
        matmul(jnp.abs(coef).reshape(*coef.shape[:3], -1).sum(3), norms), size
    ).max()
    error = drift(coef) + 8 * epsilon(coef) * lengths
    error += jnp.where(gap <= tol, gap, jnp.where(jnp.isnan(gap), tol, 0 * lengths)).max()
    least = jnp.maximum(len(norms) * error**2 / tol, half_digits(coef))
    return only_exactly_dependent(problem, rows, least)[0] & (8 * epsilon(coef) * lengths**2 <= tol)


def _is_curved(gram: Array, chosen: Array, least: Array) -> Array:
    """Whether the `chosen` unit columns have `least` curvature for each, beyond round-off."""
    count = chosen.sum(dtype=least.dtype)
    return exceeds(gram, chosen, resolution(gram) + count * (least + epsilon(gram)))


def audit_path(
    rows: RowProblem,
    penalty: Penalty,
    lams: Array,
    coefs: Array,
    convex: Flag,
    tol: Number | None = None,
    may_be_free: bool = False,
) -> Array:
    """`hidden_excess` for least squares, as a share of the null objective."""
    shaped = coefs if rows.y.ndim == 1 else coefs.reshape(len(coefs), -1, rows.design.shape[1]).mT
    correlations = rows.correlation(shaped)
    flat = correlations if rows.y.ndim == 1 else correlations.mT.reshape(coefs.shape)
    among = True if may_be_free or not isinstance(penalty, PiecewiseSmooth) else None
    objective = rows.mean_square(shaped) + 2 * jax.vmap(penalty.value)(coefs, lams)
    excess = hidden_excess(
        rows,
        penalty,
        lams,
        coefs,
        flat,
        objective,
        convex,
        tolerance(tol, lams) * rows.yy.sum(),
        among,
    )
    return divide_or_zero(jnp.minimum(excess.amount, objective), rows.yy.sum())


def audit_bounded_correlations(
    rows: RowProblem,
    penalty: Penalty,
    lams: Array,
    coefs: Array,
    tol: Number | None = None,
    may_be_free: bool = False,
) -> Array:
    """The same for models that promise only the lasso's limits on their correlations.

    The lasso of their residuals should then have nothing to gain.
    """
    squares = rows.mean_square(coefs)
    correlations = rows.correlation(coefs)
    excess = hidden_excess(
        rows,
        penalty,
        lams,
        0 * coefs,
        correlations,
        squares,
        True,
        tolerance(tol, lams) * rows.yy,
        may_be_free or None,
    )
    return divide_or_zero(jnp.minimum(excess.amount, squares), rows.yy)


def hidden_excess(
    rows: RowProblem,
    penalty: Penalty,
    lams: Array,
    coefs: Array,
    correlations: Array,
    objective: Array,
    convex: Flag,
    enough: Number,
    among: Flag | None = True,
) -> Excess:
    """What moving the columns `among` could still gain. `rows` supplies only the curvature.

    Penalised columns are not factored for a model whose thresholds keep its excess below `enough`.
    An `among` of None promises a threshold on every column, and then there is no step.
    """
    p, length = rows.design.shape[1], len(lams)
    norms = jnp.sqrt(jnp.tile(rows.diagonal, coefs.shape[1] // p))
    per_norm = jnp.where(among is None or among, divide_or_zero(1, norms), 0)

    def imbalance(*model: Array) -> tuple[Array, Array, Array]:
        if isinstance(penalty, PiecewiseSmooth):
            return imbalance_on_face(penalty, norms, *model)
        return _imbalance_by_prox(penalty, norms, convex, *model)

    errors, movable, slack = jax.vmap(imbalance)(lams, coefs, correlations, objective)
    errors *= per_norm[None]
    worst, lengths = jnp.abs(errors).max(1), matmul(jnp.abs(coefs), norms)
    by_threshold = (
        looseness(penalty, lams, norms, worst + epsilon(coefs) * jnp.sqrt(objective)) ** 2
        * objective
    )
    by_threshold += 2 * worst * lengths
    held = by_threshold < enough / 2
    free = penalty.unpenalized(coefs[0]) if isinstance(penalty, PiecewiseSmooth) else True
    movable &= ~held[:, None] | aligned_to(coefs, free)
    errors = jnp.where(~held[:, None] | aligned_to(coefs, free), errors, 0)
    unit = jnp.where(movable.reshape(-1, p).any(0), per_norm[:p], 0)
    order, inverse, pivots, loadings = pivoted_factor(rows.weighted()[0] * unit[None], rows.grain)
    whitened = matmul(errors.reshape(length, -1, p)[..., order], inverse.T)
    # Along the null space there is no curvature, and a minimum lies no further out than β does.
    flat = errors - matmul(whitened, loadings).reshape(errors.shape)
    along_null = 2 * jnp.where(movable, jnp.abs(flat), 0).max(1) * lengths

    if among is None:
        gain = (whitened**2).sum((1, 2)) + along_null
        return Excess(jnp.where(held, by_threshold, jnp.fmin(gain, by_threshold)), None)

    def at_level(level: Array) -> Excess:
        kept = jnp.where(pivots > rows.grain**level, whitened, 0)
        step = jnp.zeros((*kept.shape[:2], p), kept.dtype).at[..., order].add(matmul(kept, inverse))
        step = step.reshape(coefs.shape) * per_norm[None]
        radius = jax.vmap(lambda *model: _radius(penalty, norms, convex, *model))(
            lams, step, objective
        )
        by_penalty = ratio_or((jnp.abs(errors).max(1) * radius) ** 2, objective, 0)
        by_penalty += 2 * jnp.abs(errors).max(1) * lengths
        return Excess(jnp.fmin((kept**2).sum((1, 2)) + along_null, by_penalty), step)

    levels = loops.scan(
        lambda _, level: (None, at_level(level)), None, jnp.array(_LEVELS, lams.dtype)
    )[1]
    return Excess(
        levels.amount.max(0) + 2 * slack + jnp.where(held, by_threshold, 0), levels.step[-1]
    )


def imbalance_on_face(
    penalty: PiecewiseSmooth, norms: Array, lam: Array, coef: Array, correlation: Array, size: Array
) -> tuple[Array, Array, Array]:
    """The correlation less the nearest subgradient, and which coefficients round-off could move."""
    face = penalty.face(coef, lam)
    # A solver may leave a coefficient an ulp inside its bound.
    coef = jnp.where(face.free, coef, face.anchor)
    direction = jnp.where(coef == 0, jnp.sign(correlation), -jnp.sign(coef))
    held = direction * penalty.violation(coef, correlation, lam)
    errors = jnp.where(face.free, correlation - face.gradient, held)
    level = divide_or_zero(jnp.abs(errors), norms).max() + epsilon(coef) * jnp.sqrt(size)
    margin = _MARGIN * level * norms
    nearly = sum(penalty.violation(coef, correlation + shift, lam) for shift in (margin, -margin))
    return errors, face.free | (nearly > 0), jnp.zeros_like(lam)


def _imbalance_by_prox(
    penalty: Penalty,
    norms: Array,
    convex: Flag,
    lam: Array,
    coef: Array,
    correlation: Array,
    size: Array,
) -> tuple[Array, Array, Array]:
    """The same from the subgradient that a prox yields, with how far it is from one at `coef`."""
    # A long step keeps the subgradient's digits, but only a convex penalty allows one.
    extent = jnp.abs(coef).max() + divide_or_zero(jnp.sqrt(size), norms.max())
    long = ratio_or(extent, 4 * jnp.abs(correlation).max(), 1)
    step = jnp.where(convex & (long > 0), long, ratio_or(0.5, matmul(norms, norms), 1))
    point = coef + step * correlation
    near = penalty.prox(point, lam, step).astype(coef.dtype)
    subgradient = (point - near) / step
    slack = penalty.value(coef, lam) - penalty.value(near, lam) - matmul(subgradient, coef - near)
    errors = jnp.where(near == coef, 0, correlation - subgradient)
    errors = jnp.where(near == point, correlation, errors)
    return errors, convex | (near != 0), jnp.where(convex, jnp.maximum(slack, 0), 0)


def _radius(
    penalty: Penalty, norms: Array, convex: Flag, lam: Array, step: Array, objective: Array
) -> Array:
    """How far along `step` the penalty alone reaches the objective; no minimum lies further."""
    direction = divide_or_zero(step * jnp.sqrt(objective), matmul(jnp.abs(step), norms))

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = sum(bracket) / 2
        point = direction * jnp.exp2(middle)
        # A concave penalty levels off, but near a stationary point it holds as the lasso does.
        cost = penalty.value(point, lam) + jnp.where(convex, 0, lam * jnp.abs(point).sum())
        beyond = 2 * cost > objective
        return jnp.where(beyond, bracket[0], middle), jnp.where(beyond, middle, bracket[1])

    widest = jnp.full_like(lam, _WIDEST_EXPONENT)
    exponent = loops.fori_loop(0, _HALVINGS, halve, (-widest, widest))[1]
    return jnp.where(exponent < widest, jnp.exp2(exponent) * jnp.sqrt(objective), jnp.inf)


def with_doubts(
    solution: Solution,
    posed: Posed,
    path: Array,
    coef: Array,
    tol: Number | None,
    violation: Number = 0,
    mean_square: Array | None = None,
) -> Solution:
    """`solution`, marked for the audit that the solver's `coef` needs. See `is_doubtful`."""
    problem = posed.problem
    if mean_square is None and isinstance(problem, RowProblem):
        shaped = coef.reshape(len(coef), *problem.yy.shape, -1)
        mean_square = problem.mean_square(jnp.moveaxis(shaped, -1, 1))
    doubtful = is_doubtful(
        problem,
        posed.penalty,
        path,
        coef,
        tolerance(tol, path),
        may_be_free=posed.may_be_free,
        violation=violation,
        mean_square=mean_square,
    )
    return solution._replace(doubtful=doubtful, evidence=coef, mean_square=mean_square)
