"""Follows a penalised least-squares solution down a grid of λ.

Coefficients are flat: (p,), or (K·p,) output after output when the penalty joins K outputs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import Problem
from jaxreg.linalg import deepest_stage, ratio_or, tolerance
from jaxreg.penalties import Penalty, PiecewiseSmooth
from jaxreg.runtime import even_width, in_turn, loops, on_accelerator
from jaxreg.solvers.descent.newton import project
from jaxreg.solvers.descent.working_set import Iterate, Rounds, Settings
from jaxreg.solvers.gap import path_gap
from jaxreg.solvers.implicit import with_derivative

# λ falls by at most this factor between two solves, so the support changes little in each.
_STAGE_RATIO = 0.3
_FAR_RATIO = 0.7
_MAX_EXTRAPOLATION = 2
_LANE_ROOM = 2


class Solved(NamedTuple):
    """A solution, or a path of them.

    `gap` is the relative duality gap. For a penalty that is not convex, or that is known only by
    its prox, it is the relative violation of the first-order conditions.
    """

    coef: Array
    solved: Array
    n_iter: Array
    gap: Array


class Track(NamedTuple):
    """The last two solutions. Stages begin below `top`, where columns start to enter."""

    lam: Array
    point: Iterate
    earlier_lam: Array
    earlier: Iterate
    top: Array


def solve(
    problem: Problem, penalty: Penalty, lam: Array, start: Array | None, settings: Settings
) -> Solved:
    """Solves at one λ, from `start` or from zero. The result has no derivative."""

    @in_turn
    def run() -> Solved:
        rounds = Rounds.of(problem, penalty, settings)
        return follow(rounds, begin(rounds, start), jnp.asarray(lam, rounds.loss.yy.dtype))[1]

    return run()


def solve_path(
    problem: Problem, penalty: Penalty, lams: Array, start: Array | None, settings: Settings
) -> Solved:
    """Solves at each of `lams`, (L,) in any order, with the implicit derivative attached."""

    @in_turn
    def run() -> Solved:
        rounds = Rounds.of(problem, penalty, settings)
        track = begin(rounds, start)
        if len(lams) == 1:
            return jax.tree.map(lambda leaf: leaf[None], follow(rounds, track, lams[0])[1])
        order, lanes = jnp.argsort(-lams), _lanes(rounds, len(lams))

        def descend(lams: Array) -> Solved:
            return loops.scan(lambda track, lam: follow(rounds, track, lam), track, lams)[1]

        if lanes == 1:
            path = descend(lams[order])
        else:
            runs = jnp.pad(lams[order], (0, -len(lams) % lanes), "edge").reshape(lanes, -1)
            path = jax.tree.map(
                lambda leaf: lax.collapse(leaf, 0, 2), jax.vmap(in_turn(descend))(runs)
            )
        return jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], path)

    path = run()
    return path._replace(coef=with_derivative(problem, penalty, lams, path.coef))


def polish_path(
    problem: Problem, penalty: PiecewiseSmooth, lams: Array, starts: Array, settings: Settings
) -> Solved:
    """Checks `starts`, (L, p), and solves again from each whose gap is too large. No derivative."""
    starts = lax.stop_gradient(starts)
    gap = path_gap(problem, penalty, lams, starts)
    solved = gap <= tolerance(settings.tol, gap)
    checked = Solved(starts, solved, jnp.zeros(len(lams), jnp.int32), gap)

    def mend() -> Solved:
        rounds = Rounds.of(problem, penalty, settings._replace(coarse=True))

        def mend_one(_: None, item: tuple[Array, Solved]) -> tuple[None, Solved]:
            lam, model = item
            start = jnp.where(model.gap < 1, model.coef, 0)
            return None, loops.cond(
                model.solved, lambda: model, lambda: follow(rounds, begin(rounds, start), lam)[1]
            )

        return loops.scan(mend_one, None, (lams, checked))[1]

    return in_turn(loops.cond)(solved.all(), lambda: checked, mend)


def _lanes(rounds: Rounds, length: int) -> int:
    """How many stretches of the grid to follow side by side, for matrix products and fewer trips.

    Each needs a few matrices of its own, which together stay near the size of the result.
    """
    if not (on_accelerator() and rounds.penalty.convex and rounds.safe_step is None):
        return 1
    size, coefficients = rounds.sizes[-1], len(rounds.loss.diagonal)
    most = _LANE_ROOM * length * coefficients // (size * max(size, len(rounds.loss.design)))
    return even_width(length, max(most, 1))


def begin(rounds: Rounds, start: Array | None) -> Track:
    """At `start`, or at zero."""
    loss, penalty = rounds.loss, rounds.penalty
    if start is None:
        point = Iterate(jnp.zeros_like(loss.diagonal), loss.xy, loss.yy)
    else:
        point = rounds.evaluate(jnp.where((loss.diagonal > 0) & (loss.yy > 0), start, 0))
    if isinstance(penalty, PiecewiseSmooth) and (penalty.convex or start is None):
        top = penalty.lam_max(jnp.where(point.coef == 0, point.correlation, 0))
    else:
        # A start chooses among local minima, so it is not given up for a path from above.
        top = jnp.abs(point.correlation).max() * int(start is None)
    return Track(top, point, top, point, top)


def follow(rounds: Rounds, track: Track, target: Array) -> tuple[Track, Solved]:
    """Goes down to `target` in stages. At λ = 0 that picks the interpolant of least penalty."""
    floor = track.top * deepest_stage(target)

    def stage(state: tuple[Track, Array, Array]) -> tuple[Track, Array, Array]:
        track, steps, _ = state
        lam = _STAGE_RATIO * jnp.minimum(track.lam, track.top)
        last = ~(lam > jnp.maximum(target, floor)) | (steps >= rounds.max_iter)
        lam = jnp.where(last, target, lam)
        far = lam < _FAR_RATIO * jnp.minimum(track.lam, track.top)
        point, steps = rounds.solve(lam, _predict(rounds.penalty, track, lam), steps, far)
        return Track(lam, point, track.lam, track.point, track.top), steps, last

    def unfinished(state: tuple[Track, Array, Array]) -> Array:
        *_, arrived = state
        return ~arrived

    track, steps, _ = loops.while_loop(unfinished, stage, (track, jnp.int32(0), jnp.bool_(False)))
    gap = rounds.error(target, track.point)
    return track, Solved(track.point.coef, gap <= rounds.tol, steps, gap)


def _predict(penalty: Penalty, track: Track, lam: Array) -> Iterate:
    """Extends the last segment of the path, which for the lasso is exact until the next knot."""
    point, earlier = track.point, track.earlier
    if not (penalty.convex and isinstance(penalty, PiecewiseSmooth)):
        return point
    ratio = ratio_or(track.lam - lam, track.earlier_lam - track.lam, 0)
    ratio = jnp.clip(ratio, 0, _MAX_EXTRAPOLATION)
    direction = jnp.where(point.coef != 0, ratio * (point.coef - earlier.coef), 0)
    coef, _ = project(penalty, track.lam, point.coef, direction)[0](jnp.ones_like(lam))
    correlation = point.correlation + ratio * (point.correlation - earlier.correlation)
    return point._replace(coef=coef, correlation=correlation)
