"""Follows a penalised likelihood down a grid of λ, on a working set of columns.

Each solve starts by extending the last three, and is then checked against every column.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.designs import Design
from jaxreg.linalg import divide_or_zero, matmul, ratio_or, tolerance
from jaxreg.penalties import PiecewiseSmooth
from jaxreg.runtime import in_turn, loops
from jaxreg.shapes import Flag, PerColumn, PerModel, Scalar
from jaxreg.solvers.audit import looseness
from jaxreg.solvers.descent.working_set import Settings
from jaxreg.solvers.glm import quasi_newton
from jaxreg.solvers.glm.proximal_newton import null_model
from jaxreg.solvers.glm.quasi_newton import Goal, Iterate, Local, Memory
from jaxreg.solvers.glm.smooth import Smooth
from jaxreg.solvers.models import Models, in_falling_order

# The tableau has a row for each output and each column of the working set.
_ALWAYS_WHOLE, _MOST_VARIABLES = 256, 2048
# λ falls by at most this factor between solves, which on the way need only this tolerance.
_STAGE_RATIO, _STAGE_TOL, _DEEPEST_STAGE = 0.5, 1e-2, 1e-4
_MAX_SWAPS = 12
_MAX_STEPS = 300
_MAX_EXTRAPOLATION = 2.5


class _Track(NamedTuple):
    """The last solution, on all columns, and the working set with what is known of it.

    Attributes:
        lams, models: The last three solutions, newest first.
        members, design: The working set's columns; None if it is all of them.
        full: Whether the support has outgrown the working set.
    """

    point: Iterate
    lams: Array
    models: Array
    members: Array | None
    design: Design | None
    memory: Memory
    full: Flag


class _Round(NamedTuple):
    track: _Track
    error: Scalar
    steps: Scalar
    swaps: Scalar
    finished: Flag


def working_size(rows: int, p: int, outputs: int, curved: bool) -> int:
    """The working set's columns. Only a curved penalty's support outnumbers the rows."""
    wanted = max((4 if curved else 1) * rows + 64, _ALWAYS_WHOLE)
    return min(p, wanted, max(_MOST_VARIABLES // outputs, 1))


def likelihood_path(
    smooth: Smooth,
    penalty: PiecewiseSmooth,
    lams: PerModel,
    init: PerColumn | None,
    settings: Settings,
) -> Models:
    """The solution at each of `lams`, with no derivative."""
    null, scale = null_model(smooth)
    tol = tolerance(settings.tol, scale)

    @in_turn
    def run() -> Models:
        design, outputs = smooth.problem.design, null.offset.size
        norms = jnp.pad(jnp.sqrt(smooth.diagonal), (0, outputs), constant_values=smooth.intercept)
        whole, level = Local(smooth, design, penalty, norms), smooth.level(null.offset)
        curvature = smooth.row_hessians(level)[0].sum()
        unit = jnp.minimum(2 * smooth.mean_loss(level), ratio_or(scale**2, curvature, jnp.inf))
        goal = Goal(tol, scale, jnp.where(unit > 0, unit, 1), curvature)
        start = null.coef if init is None else jnp.where(smooth.diagonal > 0, init, 0)
        track = _begin(whole, jnp.append(start, null.offset), init is None)
        budget = settings.budget
        models = in_falling_order(
            lambda track, lam: _follow(whole, goal, budget, track, lam), track, lams
        )[1]
        # See `audit`: a small gradient bounds the objective only if the penalty holds the model.
        length = matmul(jnp.abs(models.coef), norms[:-outputs])
        error = models.gap * scale + goal.noise(length)
        share = looseness(penalty, lams, norms[:-outputs], error)
        return models._replace(doubtful=share**2 + 2 * error * length / goal.unit >= tol)

    return run()._replace(null_offset=null.offset)


def _begin(whole: Local, model: Array, is_null: bool) -> _Track:
    (rows, p), size, outputs = whole.design.shape, whole.size, len(model) - whole.size
    prediction = whole.predict(model)
    loss, pull = whole.smooth.loss_and_pull(prediction)
    point = Iterate(model, prediction, loss, pull, whole.correlate(pull))
    # A start chooses among local minima, so it is not given up for a path from above.
    top = whole.penalty.lam_max(jnp.where(model == 0, point.correlation, 0)[:size])
    top *= int(is_null or whole.penalty.convex)
    slots = working_size(rows, p, outputs, whole.penalty.curved)
    members = None if slots == p else jnp.arange(slots, dtype=jnp.int32)
    design = None if members is None else whole.design.restricted(members)
    memory = Memory.blank(model[: (slots + 1) * outputs], outputs)
    history = jnp.full(3, top), jnp.stack([model] * 3)
    return _Track(point, *history, members, design, memory, jnp.bool_(False))


def _follow(
    whole: Local, goal: Goal, budget: Scalar, track: _Track, target: Scalar
) -> tuple[_Track, Models]:
    """Goes down to `target` in stages, and solves again whenever a column outside must enter."""
    floor = jnp.maximum(target, _DEEPEST_STAGE * track.lams[0])

    def advance(state: _Round) -> _Round:
        track = state.track
        lam = _STAGE_RATIO * track.lams[0]
        last = ~(lam > floor) | (state.steps >= budget)
        lam = jnp.where(last, target, lam)
        here = goal._replace(tol=jnp.where(last, goal.tol, _STAGE_TOL).astype(lam.dtype))
        guess = jnp.where(state.swaps == 0, _extrapolated(track, lam), 0)
        limit = jnp.minimum(budget - state.steps, _MAX_STEPS + 2 * len(track.memory.bend))
        track, steps = _solve(whole, track, lam, guess, here, jnp.where(track.full, 0, limit))
        violation = whole.violation(track.point, lam)
        length = matmul(whole.norms, jnp.abs(track.point.model))
        done = jnp.bool_(True)
        if track.members is not None:
            outside = violation.at[_variables(whole, track.members)].set(0).max()
            done = ~(outside > here.allowed(length)) | (state.swaps >= _MAX_SWAPS) | track.full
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
    return track, Models(
        coef,
        offset.reshape(smooth.no_offset.shape),
        divide_or_zero(error, goal.scale),
        steps,
        mean_square=smooth.mean_square(smooth.where_weighted(point.prediction)),
        mean_loss=point.loss,
    )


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


def _variables(whole: Local, members: Array) -> Array:
    """The positions of these columns' coefficients, and of the intercepts."""
    outputs = jnp.arange(len(whole.norms) - whole.size, dtype=jnp.int32)
    return jnp.append(
        outputs[:, None] * whole.design.shape[1] + members[None], whole.size + outputs
    )


def _solve(
    whole: Local, track: _Track, lam: Scalar, guess: Array, goal: Goal, limit: Scalar
) -> tuple[_Track, Scalar]:
    """Solves on the working set, after bringing in the columns that are about to enter."""
    if track.members is None:
        point, memory, steps = quasi_newton.solve(
            whole, lam, track.point, guess, track.memory, goal, limit
        )
        return track._replace(point=point, memory=memory), steps
    track = _swapped(whole, track, lam)
    assert track.members is not None
    assert track.design is not None
    index, point = _variables(whole, track.members), track.point
    penalty = whole.penalty.restricted(index[: whole.size - len(whole.norms)])
    local = Local(whole.smooth, track.design, penalty, whole.norms[index])
    start = point._replace(model=point.model[index], correlation=point.correlation[index])
    end, memory, steps = quasi_newton.solve(
        local, lam, start, guess[index], track.memory, goal, limit
    )
    model = point.model.at[index].set(end.model, unique_indices=True)
    point = end._replace(model=model, correlation=whole.correlate(end.pull))
    return track._replace(point=point, memory=memory), steps


def _swapped(whole: Local, track: _Track, lam: Scalar) -> _Track:
    """With the support and the columns nearest to entering, if one of either is outside."""
    assert track.members is not None
    point, size, slots = track.point, whole.size, len(track.members)
    wanted = (whole.violation(point, lam) > 0) | (point.model != 0)
    needed = wanted.at[_variables(whole, track.members)].set(False).any()

    def choose() -> tuple[Array, Design, Flag]:
        active = whole.penalty.pooled(jnp.abs(point.model[:size])) > 0
        urge = whole.penalty.pooled(whole.violation(point, lam / 4)[:size])
        score = jnp.where(active, jnp.inf, divide_or_zero(urge, urge.max()))
        score = score.reshape(-1, whole.design.shape[1]).max(0).astype(jnp.float32)
        best, members = lax.top_k(score, slots)
        return members, whole.design.restricted(members), jnp.isinf(best[-1])

    members, design, full = loops.once_if(needed, choose, (track.members, track.design, track.full))
    secants = jax.tree.map(lambda part: jnp.where(needed, 0, part), track.memory.secants)
    memory = track.memory._replace(secants=secants, debt=jnp.where(needed, 1, track.memory.debt))
    return track._replace(members=members, design=design, memory=memory, full=full)
