"""Follows a wide problem's path on a fixed number of its columns, several λ at a time.

Each round picks the columns nearest to entering, solves on those alone, and checks its models
against every column with one product. It keeps the models before the first that fails.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import RowProblem
from jaxreg.linalg import divide_or_zero, matmul, tolerance
from jaxreg.penalties import PiecewiseSmooth
from jaxreg.runtime import at, in_turn, loops, put
from jaxreg.shapes import Coefs, PerModel, Scalar
from jaxreg.solvers.continuation.blocks import Blocks, members_of
from jaxreg.solvers.continuation.steps import continued
from jaxreg.solvers.descent.path import Track, follow
from jaxreg.solvers.descent.quadratic import correlation_noise
from jaxreg.solvers.descent.working_set import Iterate, Rounds, Settings
from jaxreg.solvers.effective_df import effective_df
from jaxreg.solvers.gap import duality_gap
from jaxreg.solvers.models import Models

_MODELS_AT_ONCE = 14
_MAX_STALLS = 8
_SPARE_GROUPS = 64


def slots_for(rows: int, curved: bool) -> int:
    """How many columns a round takes. Only a curved penalty's support outnumbers the rows."""
    return (4 if curved else 2) * rows + 256


class _Found(NamedTuple):
    """Models on the `columns`, stacked."""

    columns: Array
    coef: Array
    mean_square: PerModel
    df: PerModel
    gap: PerModel
    steps: PerModel


class _State(NamedTuple):
    """The first `done` models are found, and `length` more are to be tried.

    Attributes:
        lams, points: The last two that were kept, on all columns.
        score: How much each column or block is wanted.
    """

    done: Scalar
    length: Scalar
    stalls: Scalar
    lams: Array
    points: Iterate
    score: Array
    found: _Found


def screened_path(
    problem: RowProblem, penalty: PiecewiseSmooth, lams: PerModel, settings: Settings
) -> Models:
    """The solution at each of `lams`. It has no derivative.

    Once the support outgrows a round, the gap is infinite.
    """
    order = jnp.argsort(-lams)
    found = in_turn(_in_rounds)(problem, penalty, lams[order], settings)
    found = jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], found)
    coef, offset = _spread(found, len(problem.diagonal)), jnp.zeros_like(lams)
    df = found.df if penalty.curved else None
    return Models(coef, offset, found.gap, found.steps, mean_square=found.mean_square, df=df)


def _in_rounds(
    problem: RowProblem, penalty: PiecewiseSmooth, lams: PerModel, settings: Settings
) -> _Found:
    (rows, p), total = problem.design.shape, len(lams)
    norms, width = jnp.sqrt(problem.diagonal), settings.width
    if width:
        members = members_of(penalty, norms > 0, width)
    else:
        members = jnp.arange(p, dtype=jnp.int32)[:, None]
    # No more groups than rows are active, unless some columns depend on others.
    count = rows + _SPARE_GROUPS if width > 1 else slots_for(rows, penalty.curved)
    count = min(count, len(members))
    null = Iterate(jnp.zeros_like(norms), problem.xy, problem.yy)
    top, lams = penalty.lam_max(null.correlation), jnp.pad(lams, (0, _MODELS_AT_ONCE))

    def score_of(point: Iterate, lam: Scalar) -> Array:
        urge = divide_or_zero(penalty.violation(point.coef, point.correlation, lam / 4), norms)
        urge = jnp.sqrt(penalty.pooled(urge**2) / penalty.pooled(jnp.ones_like(urge)))
        active = penalty.pooled(jnp.abs(point.coef)) > 0
        score = jnp.where(active, 2, divide_or_zero(urge, urge.max())).astype(jnp.float32)
        return score.at[members[:, 0]].get(mode="fill", fill_value=-1)

    def advance(state: _State) -> _State:
        ahead = lax.dynamic_slice_in_dim(lams, state.done, _MODELS_AT_ONCE)
        chosen = members[lax.top_k(state.score, count)[1]]
        index, length = chosen.ravel(), jnp.minimum(state.length, total - state.done)
        earlier, last = (
            Iterate(_taken(coef, index), _taken(correlation, index), square)
            for coef, correlation, square in zip(*state.points, strict=True)
        )
        track = Track(state.lams[1], last, state.lams[0], earlier, top)
        solve = _continue if width else _descend
        new, correlation = solve(problem, penalty, settings, chosen, track, ahead, length)
        points = Iterate(_spread(new, p), correlation, new.mean_square)
        outside = jnp.ones(p, bool).at[index].set(False, mode="drop")

        def holds(k: Scalar) -> Array:
            coef, correlation, _ = jax.tree.map(lambda leaf: at(leaf, k), points)
            violation = penalty.violation(coef, correlation, at(ahead, k))
            noise = correlation_noise(problem.diagonal, problem.yy, coef)
            solved = (k < length) & jnp.isfinite(at(new.gap, k))
            return solved & ~(outside & (violation > noise)).any()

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
        hopeful = ((score > 1).sum() < count) & jnp.isfinite(new.gap[0])
        stalls = jnp.where(hopeful, state.stalls + 1, _MAX_STALLS)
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
    blank = _blank(count * members.shape[1], lams)
    start = _State(
        zero, zero + _MODELS_AT_ONCE, zero, jnp.full(2, top), points, score_of(null, 0 * top), blank
    )
    end = loops.while_loop(lambda s: (s.done < total) & (s.stalls < _MAX_STALLS), advance, start)
    found = jax.tree.map(lambda leaf: leaf[:total], end.found)
    unreached = jnp.arange(total, dtype=jnp.int32) >= end.done
    return found._replace(gap=jnp.where(unreached, jnp.inf, found.gap))


def _descend(
    problem: RowProblem,
    penalty: PiecewiseSmooth,
    settings: Settings,
    chosen: Array,
    track: Track,
    lams: PerModel,
    length: Scalar,
) -> tuple[_Found, Array]:
    """The models at the first `length` of `lams`, on the `chosen` columns; and all correlations."""
    part, penalty = problem.columns(chosen.ravel()), penalty.restricted(chosen.ravel())
    rounds = Rounds.of(part, penalty, settings)

    def step(k: Scalar, state: tuple[Track, _Found]) -> tuple[Track, _Found]:
        track, model = follow(rounds, state[0], at(lams, k))
        square = track.point.mean_square
        one = _Found(chosen.ravel(), model.coef, square, 0 * square, model.gap, model.n_iter)
        return track, jax.tree.map(lambda whole, part: put(whole, k, part), state[1], one)

    blank = _blank(len(part.diagonal), lams)
    found = loops.fori_loop(jnp.int32(0), length, step, (track, blank))[1]
    if penalty.curved:
        found = found._replace(df=effective_df(part, penalty, lams, found.coef))
    return found, problem.design.correlations(part.residual(found.coef) * problem.w[None])


def _continue(
    problem: RowProblem,
    penalty: PiecewiseSmooth,
    settings: Settings,
    chosen: Array,
    track: Track,
    lams: PerModel,
    length: Scalar,
) -> tuple[_Found, Array]:
    """The same by continuation."""
    blocks, lam = Blocks.of(problem, penalty, chosen), jnp.minimum(track.lam, track.top)
    coef, df, steps, reached = continued(
        blocks, lam, track.point.coef, lams, length, tolerance(settings.tol, lams), settings.budget
    )
    residuals, index = blocks.target[None] - matmul(coef, blocks.columns), chosen.ravel()
    squares = (residuals**2).sum(1)
    # The barrier keeps XLA from fusing anything into the product, which halves its speed.
    pulls = lax.optimization_barrier(residuals * jnp.sqrt(problem.w)[None])
    correlation = problem.design.correlations(pulls)
    local = penalty.restricted(jnp.minimum(index, len(problem.diagonal) - 1))
    gap_of = functools.partial(
        duality_gap, local, diagonal=_taken(problem.diagonal, index), yy=problem.yy
    )
    gap = jax.vmap(gap_of)(lams, coef, _taken(correlation, index), squares)
    gap = jnp.where(jnp.arange(len(lams), dtype=jnp.int32) < reached, gap, jnp.inf)
    return _Found(jnp.broadcast_to(index, coef.shape), coef, squares, df, gap, steps), correlation


def _taken(values: Array, index: Array) -> Array:
    return values.at[..., index].get(mode="fill", fill_value=0)


def _blank(slots: int, lams: PerModel) -> _Found:
    zeros = jnp.zeros_like(lams)
    coef = jnp.zeros((len(lams), slots), lams.dtype)
    return _Found(coef.astype(jnp.int32), coef, zeros, zeros, zeros, zeros.astype(jnp.int32))


def _spread(found: _Found, p: int) -> Coefs:
    blank = jnp.zeros((len(found.coef), p), found.coef.dtype)
    return jnp.put_along_axis(blank, found.columns, found.coef, 1, inplace=False, mode="drop")
