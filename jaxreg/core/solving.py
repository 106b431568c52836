"""Runs a method's solver on each output, and checks its doubtful models against the rows."""

import enum
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core.problem import GramProblem, Problem, RowProblem
from jaxreg.core.solution import Solution, completed, join_outputs
from jaxreg.linalg import half_digits, tolerance
from jaxreg.runtime import (
    loops,
    map_batch,
)
from jaxreg.shapes import Number, Options, PyTree

if TYPE_CHECKING:
    from jaxreg.core.method import Method

# On fewer elements than this, the full check runs about as fast as a second look.
WORTH_LOOKING = 1 << 15


class Effort(enum.IntEnum):
    """What a program does about round-off.

    Attributes:
        PATH_ONLY: Solves nothing. Of its fit, only `param` is set.
        QUICK: Marks the doubtful models, so that an eager call compiles the checks only on demand.
        SECOND_LOOK: The same, after clearing those whose columns are just exactly dependent.
        CHECKED: Goes back to the rows for them.
        DOUBLE: The same, for float32 data solved in float64.
    """

    PATH_ONLY = enum.auto()
    QUICK = enum.auto()
    SECOND_LOOK = enum.auto()
    CHECKED = enum.auto()
    DOUBLE = enum.auto()


class Task(NamedTuple):
    """A method at a path of L. `rows` prepares the rows, of this `size`, for a check."""

    method: "Method"
    path: Array
    options: Options
    rows: Callable[[], RowProblem]
    size: int
    effort: Effort

    @property
    def checks(self) -> bool:
        return self.effort >= Effort.CHECKED

    def still_doubtful(self, doubtful: Array, problem: Problem, *more: Any) -> Array:
        """`doubtful`, unless the method's second look clears it."""
        look = self.method.second_look
        if look is None or not isinstance(problem, GramProblem):
            return doubtful
        if self.effort is Effort.QUICK or self.size < WORTH_LOOKING:
            return doubtful
        frozen, more = lax.stop_gradient((problem, more))
        return loops.mend_if(
            doubtful, lambda: ~look(frozen, lax.stop_gradient(self.rows()), *more), doubtful
        )

    def each_output(self, function: Callable[..., PyTree], problem: Problem, *more: Any) -> PyTree:
        """`function(problem, *more)` for each output, stacked. Joined outputs count as one."""
        if self.method.joint or problem.yy.ndim == 0:
            result = function(problem, *jax.tree.map(lambda leaf: leaf[0], more))
            return jax.tree.map(lambda leaf: leaf[None], result)
        items = jnp.arange(len(problem.yy)), more
        return map_batch(lambda item: function(problem.output(item[0]), *item[1]), items)


def solve_checked(task: Task, problem: Problem, paused: PyTree) -> tuple[Solution, Array]:
    """The solution, and whether it still needs a check that this program lacks."""
    method, unchecked = task.method, jnp.bool_(False)
    from_products = may_doubt = False

    def settled(needed: Array, mend: Callable[[], Any], state: PyTree) -> PyTree:
        nonlocal unchecked
        if task.checks:
            return loops.mend_if(needed, mend, state)
        unchecked |= needed
        return state

    def solve(problem: Problem, paused: PyTree) -> Solution:
        nonlocal from_products, may_doubt
        resumed = {} if paused is None else {"paused": paused}
        solution = method.solve(problem, task.path, **task.options, **resumed)
        from_products |= isinstance(problem, GramProblem) and solution.mean_square is None
        may_doubt |= solution.doubtful is not False
        return completed(solution, problem)

    if method.gram_serves is not None and isinstance(problem, GramProblem):
        serves = ~task.still_doubtful(~method.gram_serves(lax.stop_gradient(problem)), problem)
        # Without columns the search returns at once.
        each = task.each_output(solve, problem.scaled(jnp.full_like(problem.scale, serves)), paused)
        each = settled(~serves, lambda: task.each_output(solve, task.rows(), paused), each)
        from_products = False
    else:
        each = task.each_output(solve, problem, paused)
    if method.audit is not None and may_doubt and not problem.design.by_products:
        verdict = each.solved, each.gap
        models = each.coef, each.gap, task.options.get("tol")
        doubtful = task.still_doubtful(each.doubtful.any(), problem, *models)
        solved, gap = settled(doubtful, lambda: _audited(task, each), verdict)
        each = each._replace(solved=solved, gap=gap)
    alone = method.joint or problem.yy.ndim == 0
    solution = jax.tree.map(lambda leaf: leaf[0], each) if alone else join_outputs(each)
    if from_products:
        coef, mean_square = solution.coef, solution.mean_square
        lost = _cancelled(problem, coef, mean_square)
        mean_square = settled(lost, lambda: task.rows().mean_square(coef), mean_square)
        solution = solution._replace(mean_square=mean_square)
    return solution._replace(paused=each.paused), unchecked


def _audited(task: Task, each: Any) -> tuple[Array, Array]:
    """Each output's verdicts and gaps, with what the rows show that its solver could not see."""
    rows, evidence = lax.stop_gradient((task.rows(), each.evidence))

    if not rows.design.factorable:
        return each.solved & ~each.doubtful, each.gap

    def audit(rows: RowProblem, evidence: PyTree) -> Array:
        assert task.method.audit is not None
        return task.method.audit(rows, task.path, evidence, **task.options)

    hidden = lax.stop_gradient(task.each_output(audit, rows.reduced(), evidence))
    hidden = jnp.where(each.doubtful, hidden, 0)
    within = hidden <= tolerance(task.options.get("tol"), hidden)
    return each.solved & within, jnp.maximum(each.gap, hidden)


def _cancelled(problem: Problem, coef: Array, mean_square: Any) -> Array:
    """Whether some RSS, taken as a difference of cross-products, has lost half its digits."""
    squares = (coef**2).reshape(*coef.shape[:2], -1).sum(2)
    terms = problem.yy.sum() + (squares * problem.diagonal[None]).sum(1)
    return (mean_square < half_digits(coef) * terms).any()


def as_stored(solution: Any, rows: RowProblem, stored: Array, tol: Number) -> Solution:
    """Judges a float64 solution by the tolerance of the `stored` type, once rounded to it."""
    scale = rows.scale.reshape(1, -1, *[1] * (solution.coef.ndim - 2))
    coef = solution.coef / scale
    rounded = lax.reduce_precision(
        coef, jnp.finfo(stored.dtype).nexp, jnp.finfo(stored.dtype).nmant
    )
    fitted = rows._replace(y=jnp.zeros((len(rows.w), *coef.shape[2:]), coef.dtype)).mean_square
    blur = fitted((rounded - coef) * scale)
    squared_loss = solution.offset is None
    survives = blur <= tol * (rows.yy.sum() if squared_loss else fitted(solution.coef))
    return solution._replace(
        solved=(solution.solved | (solution.gap <= tol)) & survives,
        mean_square=solution.mean_square + blur * int(squared_loss),
    )
