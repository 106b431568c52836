"""Follows a wide problem's path on a fixed number of its columns, several λ at a time.

Each round picks the columns nearest to entering, descends on those alone, and checks its models
against every column with one product. It keeps the models before the first that fails.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import RowProblem
from jaxreg.linalg import divide_or_zero
from jaxreg.penalties import PiecewiseSmooth
from jaxreg.runtime import at, in_turn, known, loops, put
from jaxreg.shapes import Coefs, PerColumn, PerModel, Scalar
from jaxreg.solvers.descent.path import Track, follow
from jaxreg.solvers.descent.quadratic import correlation_noise
from jaxreg.solvers.descent.working_set import Iterate, Rounds, Settings
from jaxreg.solvers.implicit import with_derivative
from jaxreg.solvers.models import Models

_MODELS_AT_ONCE = 8
_MAX_STALLS = 8


def slots_for(rows: int, curved: bool) -> int:
    """How many columns a round takes. Only a curved penalty's support outnumbers the rows."""
    return (4 if curved else 2) * rows + 256


class _Found(NamedTuple):
    """Models on the `columns`, stacked."""

    columns: Array
    coef: Array
    mean_square: PerModel
    gap: PerModel
    steps: PerModel


class _State(NamedTuple):
    """The first `done` models are found, and `length` more are to be tried.

    Attributes:
        lams, points: The last two that were kept, on all columns.
        score: How much each column is wanted.
    """

    done: Scalar
    length: Scalar
    stalls: Scalar
    lams: Array
    points: Iterate
    score: PerColumn
    found: _Found


def screened_path(
    problem: RowProblem, penalty: PiecewiseSmooth, lams: PerModel, settings: Settings
) -> Models:
    """The solution at each of `lams`. Once the support outgrows a round, the gap is infinite."""
    order = jnp.argsort(-lams)
    found = in_turn(_in_rounds)(problem, penalty, lams[order], settings)
    found = jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], found)
    coef = with_derivative(problem, penalty, lams, _spread(found, len(problem.diagonal)))
    square = known(found.mean_square, lambda pair: pair[0].mean_square(pair[1]), (problem, coef))
    return Models(coef, jnp.zeros_like(lams), found.gap, found.steps, mean_square=square)


def _in_rounds(
    problem: RowProblem, penalty: PiecewiseSmooth, lams: PerModel, settings: Settings
) -> _Found:
    (rows, p), total = problem.design.shape, len(lams)
    slots, norms = min(slots_for(rows, penalty.curved), p), jnp.sqrt(problem.diagonal)
    null = Iterate(jnp.zeros_like(norms), problem.xy, problem.yy)
    top, lams = penalty.lam_max(null.correlation), jnp.pad(lams, (0, _MODELS_AT_ONCE))

    def score_of(point: Iterate, lam: Scalar) -> PerColumn:
        urge = divide_or_zero(penalty.violation(point.coef, point.correlation, lam / 4), norms)
        urge = jnp.sqrt(penalty.pooled(urge**2) / penalty.pooled(jnp.ones_like(urge)))
        active = penalty.pooled(jnp.abs(point.coef)) > 0
        return jnp.where(active, 2, divide_or_zero(urge, urge.max())).astype(jnp.float32)

    def advance(state: _State) -> _State:
        ahead = lax.dynamic_slice_in_dim(lams, state.done, _MODELS_AT_ONCE)
        index, length = (
            lax.top_k(state.score, slots)[1],
            jnp.minimum(state.length, total - state.done),
        )
        part = problem.columns(index)
        rounds = Rounds.of(part, penalty.restricted(index), settings)
        earlier, last = (
            Iterate(coef[index], correlation[index], square)
            for coef, correlation, square in zip(*state.points, strict=True)
        )
        track = Track(state.lams[1], last, state.lams[0], earlier, top)
        new = _descend(rounds, track, ahead, length, index)

        correlation = problem.design.correlations(part.residual(new.coef) * problem.w[None])
        points = Iterate(_spread(new, p), correlation, new.mean_square)
        outside = jnp.ones(p, bool).at[index].set(False)

        def holds(k: Scalar) -> Array:
            coef, correlation, _ = jax.tree.map(lambda leaf: at(leaf, k), points)
            violation = penalty.violation(coef, correlation, at(ahead, k))
            noise = correlation_noise(problem.diagonal, problem.yy, coef)
            return (k < length) & ~(outside & (violation > noise)).any()

        kept = loops.while_loop(holds, lambda k: k + 1, jnp.int32(0))
        # The first model that failed shows best which columns are wanted.
        seen = jnp.minimum(kept, length - 1)
        score = score_of(jax.tree.map(lambda leaf: at(leaf, seen), points), at(ahead, seen))
        last_lams, last_points = jax.tree.map(
            lambda old, new: lax.dynamic_slice_in_dim(jnp.concatenate([old, new]), kept, 2),
            (state.lams, state.points),
            (ahead, points),
        )
        found = jax.tree.map(
            lambda old, new: lax.dynamic_update_slice_in_dim(old, new, state.done, 0),
            state.found,
            new,
        )
        stalls = jnp.where((score > 1).sum() < slots, state.stalls + 1, _MAX_STALLS)
        length = jnp.clip(2 * kept, 1, _MODELS_AT_ONCE)
        return _State(
            state.done + kept,
            length,
            jnp.where(kept > 0, 0, stalls),
            last_lams,
            last_points,
            score,
            found,
        )

    zero, points = jnp.int32(0), jax.tree.map(lambda leaf: jnp.stack([leaf] * 2), null)
    blank = _blank(jnp.arange(slots, dtype=jnp.int32), lams)
    start = _State(
        zero, zero + _MODELS_AT_ONCE, zero, jnp.full(2, top), points, score_of(null, 0 * top), blank
    )
    end = loops.while_loop(lambda s: (s.done < total) & (s.stalls < _MAX_STALLS), advance, start)
    found = jax.tree.map(lambda leaf: leaf[:total], end.found)
    unreached = jnp.arange(total, dtype=jnp.int32) >= end.done
    return found._replace(gap=jnp.where(unreached, jnp.inf, found.gap))


def _descend(rounds: Rounds, track: Track, lams: PerModel, length: Scalar, index: Array) -> _Found:
    """Solves at the first `length` of `lams`."""

    def step(k: Scalar, state: tuple[Track, _Found]) -> tuple[Track, _Found]:
        track, model = follow(rounds, state[0], at(lams, k))
        one = _Found(index, model.coef, track.point.mean_square, model.gap, model.n_iter)
        return track, jax.tree.map(lambda whole, part: put(whole, k, part), state[1], one)

    return loops.fori_loop(jnp.int32(0), length, step, (track, _blank(index, lams)))[1]


def _blank(index: Array, lams: PerModel) -> _Found:
    shape, zeros = (len(lams), len(index)), jnp.zeros_like(lams)
    index = jnp.broadcast_to(index, shape)
    return _Found(index, jnp.zeros(shape, lams.dtype), zeros, zeros, zeros.astype(jnp.int32))


def _spread(found: _Found, p: int) -> Coefs:
    blank = jnp.zeros((len(found.coef), p), found.coef.dtype)
    return jnp.put_along_axis(blank, found.columns, found.coef, 1, inplace=False)
