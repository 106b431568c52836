"""The walk on an accelerator: one kernel a step, on the correlations alone.

The models that a block of steps has passed are rebuilt from its moves afterwards.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg.core import Problem
from jaxreg.linalg import divide_or_zero
from jaxreg.runtime import at, in_turn, loops, put_in_step
from jaxreg.shapes import PerColumn, Scalar
from jaxreg.solvers.stagewise.steps import Chooser, Rule, Stages, gram_row_of

# The steps of a run are unrolled, and the host tests for the end once in a block of runs.
_STEPS_IN_A_RUN, _RUNS_IN_A_BLOCK = 16, 8
_BLOCKS_ON_TAPE = 16
# XLA's GPU compiler joins a step to its reduction only if that fills a warp of threads.
_WARP = 32

_Ahead = tuple[Array, Scalar, Scalar]


class Tape(NamedTuple):
    """A block's columns and moves in turn, then its correlations and its next column and move.

    Stacked for the first blocks of a walk, they spare a second walk those steps.
    """

    taken: Array
    ahead: _Ahead


class _Totals(NamedTuple):
    coef: PerColumn
    steps: Scalar
    arc_length: Scalar
    size: Scalar


class _Progress(NamedTuple):
    blocks: Scalar
    ahead: _Ahead
    totals: _Totals
    stages: Stages
    settled: Array
    tape: Tape


@in_turn
def walk_in_blocks(
    problem: Problem, rule: Rule, targets: Array, measure: str, earlier: Tape | None
) -> tuple[Stages, Tape]:
    """`stages_at`, and its tape. An `earlier` walk must have gone at least as far."""
    chooser, dtype = Chooser.of(problem, rule), targets.dtype
    first, take_block = _stepping(problem, chooser)

    def advance(state: _Progress) -> _Progress:
        place = jnp.minimum(state.blocks, _BLOCKS_ON_TAPE)
        if earlier is None:
            block = take_block(state.ahead)
        else:
            recorded = jax.tree.map(lambda part: at(part, place), earlier)
            block = loops.cond(
                place < _BLOCKS_ON_TAPE, lambda: recorded, lambda: take_block(state.ahead)
            )
        columns, moves = block.taken.reshape(-1, 2).T
        columns = columns.astype(jnp.int32)
        moves *= chooser.priority[columns]
        totals, stops, stage = _passed(
            chooser, rule.max_iter, state.totals, columns, moves, measure
        )
        due = jax.vmap(stops)(targets).any(1) & ~state.settled

        def collected() -> Stages:
            return jax.vmap(loops.select)(due, jax.vmap(stage)(targets), state.stages)

        stages = collected() if len(due) == 1 else loops.mend_if(due.any(), collected, state.stages)
        return _Progress(
            state.blocks + 1,
            block.ahead,
            totals,
            stages,
            state.settled | due,
            jax.tree.map(lambda tape, part: put_in_step(tape, place, part), state.tape, block),
        )

    no, zero, count = jnp.zeros(len(targets), bool), jnp.zeros((), dtype), jnp.int32(0)
    coef = jnp.zeros_like(problem.diagonal)
    stages = Stages(jnp.tile(coef, (len(no), 1)), no.astype(jnp.int32), no.astype(dtype), no)
    block = Tape(jnp.zeros((_RUNS_IN_A_BLOCK, 2 * _STEPS_IN_A_RUN), dtype), first)
    tape = jax.tree.map(lambda part: lax.broadcast(part, (_BLOCKS_ON_TAPE + 1,)), block)
    start = _Progress(count, first, _Totals(coef, count, zero, zero), stages, no, tape)
    end = loops.while_loop_together(lambda state: ~state.settled.all(), advance, start)
    return end.stages, end.tape


def _stepping(problem: Problem, chooser: Chooser) -> tuple[_Ahead, Callable[[_Ahead], Tape]]:
    """The first step, and what takes a block. Columns are scaled so that a step reads little."""
    scaled, spare = problem.scaled(chooser.priority), (0, max(_WARP - len(problem.diagonal), 0))
    floor = chooser.floor * chooser.priority
    floor = floor.max() if chooser.step_size is None else jnp.pad(floor, spare)

    def ahead_of(correlations: Array) -> _Ahead:
        strength = jnp.abs(correlations)
        moves = chooser.move(correlations, floor, 1)
        return correlations, *_largest_with(jnp.where(strength > floor, strength, 0), moves)

    def run(ahead: _Ahead, _: None) -> tuple[_Ahead, Array]:
        taken = []
        for _step in range(_STEPS_IN_A_RUN):
            correlations, column, move = ahead
            taken += [column.astype(move.dtype), move]
            ahead = ahead_of(correlations - move * jnp.pad(gram_row_of(scaled, column), spare))
        return ahead, jnp.stack(taken)

    def take_block(ahead: _Ahead) -> Tape:
        ahead, taken = loops.scan(run, ahead, length=_RUNS_IN_A_BLOCK)
        return Tape(taken, ahead)

    return ahead_of(jnp.pad(scaled.xy, spare)), take_block


def _largest_with(scores: Array, values: Array) -> tuple[Scalar, Scalar]:
    """The first index of the largest score, and the value there, from one reduction."""

    def better(one: tuple[Array, ...], other: tuple[Array, ...]) -> tuple[Array, ...]:
        first = (one[0] > other[0]) | ((one[0] == other[0]) & (one[1] < other[1]))
        return tuple(lax.select(first, a, b) for a, b in zip(one, other, strict=True))

    parts = scores, jnp.arange(len(scores), dtype=jnp.int32), values
    least = np.array(-1, scores.dtype), np.int32(0), np.zeros((), values.dtype)
    return lax.reduce(parts, least, better, (0,))[1:]


def _passed(
    chooser: Chooser,
    max_iter: Scalar,
    before: _Totals,
    columns: Array,
    moves: Array,
    measure: str,
) -> tuple[_Totals, Callable[[Scalar], Array], Callable[[Scalar], Stages]]:
    """The totals after these steps. For a target: the steps that end its walk; its model."""
    dtype, size = moves.dtype, before.size
    index, every = (jnp.arange(len(part), dtype=jnp.int32) for part in (moves, before.coef))

    runs = jnp.arange(_RUNS_IN_A_BLOCK, dtype=jnp.int32)
    steps, picked, taken = (part.reshape(len(runs), -1) for part in (index, columns, moves))

    def added(steps: Array, columns: Array, moves: Array, count: Scalar | int) -> PerColumn:
        counted = (steps < count)[:, None] & (columns[:, None] == every[None])
        return jnp.where(counted, moves[:, None], 0).sum(0)

    whole_runs = jax.vmap(added, (0, 0, 0, None))(steps, picked, taken, len(moves))
    earlier = jnp.where((runs[:, None] > runs[None])[..., None], whole_runs[None], 0).sum(1)

    def after(count: Scalar) -> tuple[PerColumn, Scalar]:
        run = jnp.minimum(count // _STEPS_IN_A_RUN, _RUNS_IN_A_BLOCK - 1)
        coef = (
            before.coef
            + at(earlier, run)
            + added(at(steps, run), at(picked, run), at(taken, run), count)
        )
        return chooser.rounded(coef), before.arc_length + jnp.where(
            index < count, abs(moves), 0
        ).sum()

    def sums_before(values: Array, among: Array | bool = True) -> Array:
        return jnp.where((index[None] < index[:, None]) & among, values[None], 0).sum(1)

    if measure == "step":
        here, strides = (before.steps + index).astype(dtype), jnp.ones_like(moves)
    elif measure == "arc":
        here, strides = before.arc_length + sums_before(jnp.abs(moves)), jnp.abs(moves)
    else:
        was = before.coef[columns] + sums_before(moves, columns[None] == columns[:, None])
        strides, ends = ((chooser.rounded(v) == 0).astype(dtype) for v in (was, was + moves))
        here, size = size + sums_before(strides - ends), size + (strides - ends).sum()

    def is_short_of(target: Scalar) -> Array:
        return (moves != 0) & (here + strides <= target)

    def stops(target: Scalar) -> Array:
        return ~is_short_of(target) | (before.steps + index >= max_iter)

    def stage(target: Scalar) -> Stages:
        i, short = lax.argmax(stops(target), 0, jnp.int32), is_short_of(target)
        share = jnp.clip(divide_or_zero(target - at(here, i), at(strides, i)), 0, 1)
        part = jnp.where(at(short, i), 0, share) * at(moves, i)
        coef, arc_length = after(i)
        coef += jnp.where(every == at(columns, i), part, 0)
        return Stages(coef, before.steps + i, arc_length + abs(part), ~at(short, i))

    coef, arc_length = after(jnp.int32(len(moves)))
    return _Totals(coef, before.steps + len(moves), arc_length, size), stops, stage
