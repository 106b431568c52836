"""Follows a penalised smooth loss down a grid of λ, on a working set of columns.

Each solve starts by extending the last three, and is then checked against every column.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array

from jaxreg.linalg import divide_or_zero, matmul, ratio_or, tolerance
from jaxreg.losses import Likelihood, Squared
from jaxreg.penalties import PiecewiseSmooth
from jaxreg.runtime import in_turn, loops
from jaxreg.shapes import Flag, PerColumn, PerModel, Scalar
from jaxreg.solvers.audit import looseness
from jaxreg.solvers.descent.working_set import Settings
from jaxreg.solvers.gap import duality_gap
from jaxreg.solvers.glm.proximal_newton import null_model
from jaxreg.solvers.glm.quasi_newton import Goal, Iterate, Local
from jaxreg.solvers.glm.smooth import Smooth
from jaxreg.solvers.models import Models, in_falling_order

# λ falls by at most this factor between solves, which on the way need only this tolerance.
_STAGE_RATIO, _STAGE_TOL, _DEEPEST_STAGE = 0.5, 1e-2, 1e-4
_MAX_SWAPS = 12
_MAX_EXTRAPOLATION = 2.5


class WorkingSet(Protocol):
    """Some of the columns, with a solver for them and what it knows so far. It is a pytree."""

    def solve(
        self, whole: Local, point: Iterate, lam: Scalar, guess: Array, goal: Goal, budget: Scalar
    ) -> tuple[Iterate, Self, Scalar]:
        """Brings in the columns that are about to enter, and solves. Also counts the steps."""

    def is_missing(self, whole: Local, violation: Array, allowed: Scalar) -> Flag:
        """Whether to solve again, for a column that was left out."""


class _Track(NamedTuple):
    """The last solution, on all columns. `lams` and `models` are the last three, newest first."""

    point: Iterate
    lams: Array
    models: Array
    working: WorkingSet


class _Round(NamedTuple):
    track: _Track
    error: Scalar
    steps: Scalar
    swaps: Scalar
    finished: Flag


def working_set_path(
    smooth: Smooth,
    penalty: PiecewiseSmooth,
    lams: PerModel,
    init: PerColumn | None,
    settings: Settings,
    working_set: Callable[[Local], WorkingSet],
) -> Models:
    """The solution at each of `lams`, with no derivative."""
    null, scale = null_model(smooth)
    tol = tolerance(settings.tol, scale)

    @in_turn
    def run() -> Models:
        whole, level = Local.whole(smooth, penalty), smooth.level(null.offset)
        norms, outputs = whole.norms, null.offset.size
        if isinstance(smooth.loss, Likelihood):
            curvature = smooth.row_hessians(level)[0].sum()
        else:
            # Where the loss is straight, its slopes still change over the length of a residual.
            straight = ratio_or(scale**2, 2 * jnp.abs(smooth.mean_loss(level)), 1)
            curvature = smooth.average(jnp.maximum(smooth.derivatives(level)[1], 0))
            curvature = jnp.where(curvature > straight / 100, curvature, straight)
        unit = jnp.minimum(2 * smooth.mean_loss(level), ratio_or(scale**2, curvature, jnp.inf))
        goal = Goal(tol, scale, jnp.where(unit > 0, unit, 1), curvature)
        start = null.coef if init is None else jnp.where(smooth.diagonal > 0, init, 0)
        track = _begin(whole, jnp.append(start, null.offset), init is None, working_set(whole))
        budget = settings.budget
        follow = functools.partial(_follow, whole, goal, budget)
        models, error, length = in_falling_order(follow, track, lams)[1]
        # See `audit`: a small gradient bounds the objective only if the penalty holds the model.
        share = looseness(penalty, lams, norms[:-outputs], error)
        return models._replace(doubtful=share**2 + 2 * error * length / goal.unit >= tol)

    return run()._replace(null_offset=null.offset)


def _begin(whole: Local, model: Array, is_null: bool, working: WorkingSet) -> _Track:
    size, prediction = whole.size, whole.predict(model)
    loss, pull = whole.smooth.loss_and_pull(prediction)
    point = Iterate(model, prediction, loss, pull, whole.correlate(pull))
    # A start chooses among local minima, so it is not given up for a path from above.
    top = whole.penalty.lam_max(jnp.where(model == 0, point.correlation, 0)[:size])
    top *= int(is_null or whole.penalty.convex)
    return _Track(point, jnp.full(3, top), jnp.stack([model] * 3), working)


def _follow(
    whole: Local, goal: Goal, budget: Scalar, track: _Track, target: Scalar
) -> tuple[_Track, tuple[Models, Scalar, Scalar]]:
    """Goes down to `target` in stages, and solves again whenever a column outside must enter.

    Beside the model, it gives the error that may be left in the gradient, and the model's length.
    """
    floor = jnp.maximum(target, _DEEPEST_STAGE * track.lams[0])

    def advance(state: _Round) -> _Round:
        track = state.track
        lam = _STAGE_RATIO * track.lams[0]
        last = ~(lam > floor) | (state.steps >= budget)
        lam = jnp.where(last, target, lam)
        here = goal._replace(tol=jnp.where(last, goal.tol, _STAGE_TOL).astype(lam.dtype))
        guess = jnp.where(state.swaps == 0, _extrapolated(track, lam), 0)
        point, working, steps = track.working.solve(
            whole, track.point, lam, guess, here, budget - state.steps
        )
        track, violation = track._replace(point=point, working=working), whole.violation(point, lam)
        length = matmul(whole.norms, jnp.abs(point.model))
        missing = working.is_missing(whole, violation, here.allowed(length))
        done = ~(missing & (state.swaps < _MAX_SWAPS))
        history = (
            jnp.where(done, jnp.concatenate([new[None], old[:-1]]), old)
            for new, old in ((lam, track.lams), (track.point.model, track.models))
        )
        return _Round(
            track._replace(lams=next(history), models=next(history)),
            jnp.maximum(violation.max() - goal.noise(length), 0),
            state.steps + steps,
            jnp.where(done, 0, state.swaps + 1),
            done & last,
        )

    zero = jnp.int32(0)
    first = _Round(track, 0 * target, zero, zero, jnp.bool_(False))
    track, error, steps, *_ = loops.while_loop(lambda state: ~state.finished, advance, first)
    point, smooth = track.point, whole.smooth
    coef, offset = jnp.split(point.model, [whole.size])
    gap, length = (
        divide_or_zero(error, goal.scale),
        matmul(jnp.abs(coef), whole.norms[: whole.size]),
    )
    if isinstance(smooth.loss, Squared) and whole.penalty.convex:
        at = coef, point.correlation[: whole.size], 2 * point.loss
        gap = duality_gap(whole.penalty, target, *at, smooth.diagonal, smooth.problem.yy.sum())
    model = Models(
        coef,
        offset.reshape(smooth.no_offset.shape),
        gap,
        steps,
        mean_square=smooth.mean_square(smooth.where_weighted(point.prediction)),
        mean_loss=point.loss,
    )
    return track, (model, error + goal.noise(length), length)


def _extrapolated(track: _Track, lam: Scalar) -> Array:
    """The move that continues the path, as a parabola in log λ where it has been smooth."""
    logs = jnp.log(jnp.append(lam, track.lams))
    ahead, last, before = logs[1:] - logs[:-1]
    newest, middle, oldest = track.models
    slope, earlier = ratio_or(newest - middle, last, 0), ratio_or(middle - oldest, before, 0)
    smooth = (middle != 0) & (oldest != 0) & (before > last / _MAX_EXTRAPOLATION)
    slope += jnp.where(smooth, (slope - earlier) * (ahead + last) / (last + before), 0)
    near = (ahead > 0) & (ahead < _MAX_EXTRAPOLATION * last)
    return jnp.where(near & (newest != 0), ahead * slope, 0)


def positions_of(whole: Local, members: Array) -> Array:
    """The positions of these columns' coefficients, and of the intercepts."""
    outputs = jnp.arange(len(whole.norms) - whole.size, dtype=jnp.int32)
    return jnp.append(
        outputs[:, None] * whole.design.shape[1] + members[None], whole.size + outputs
    )
