"""The compiled half of a fit: prepare, solve, check against the rows, and restore units."""

import dataclasses
import enum
import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg.core import loops
from jaxreg.core.arguments import Argument
from jaxreg.core.data import Data
from jaxreg.core.fit import Fit, Status
from jaxreg.core.limits import check_size
from jaxreg.core.linalg import epsilon
from jaxreg.core.moments import Moments
from jaxreg.core.prepare import Units, prepare_gram, prepare_rows
from jaxreg.core.problem import GramProblem, Problem, RowProblem

if TYPE_CHECKING:
    from jaxreg.core.method import Method

# The status of a model that a quick program left in doubt. No user sees it.
UNCHECKED = -1
# On fewer elements than this, the full check runs about as fast as a second look.
WORTH_LOOKING = 1 << 15


class Effort(enum.IntEnum):
    """What a program does about round-off.

    Attributes:
        QUICK: Marks the doubtful models, so that an eager call compiles the checks only on demand.
        SECOND_LOOK: The same, after clearing those whose columns are just exactly dependent.
        CHECKED: Goes back to the rows for them.
        DOUBLE: The same, for float32 data solved in float64.
    """

    QUICK = enum.auto()
    SECOND_LOOK = enum.auto()
    CHECKED = enum.auto()
    DOUBLE = enum.auto()


class Result(NamedTuple):
    """The fit, whether round-off kept some model from being solved, and `Solution.paused`."""

    fit: Fit
    blurred: Array
    paused: Any


def tolerance(tol: Any, like: Array) -> Any:
    """`tol`, or the default for the precision of `like`."""
    return (1e-8 if like.dtype == jnp.float64 else 1e-4) if tol is None else tol


class Solution(NamedTuple):
    """What a solver returns for a path of L models. Scalars are broadcast along the path.

    Attributes:
        coef: (L, p), or (L, p, K) from a joint method, on the problem's scale. A method
            that only scores its models gives no columns.
        df: Degrees of freedom.
        solved: False where the solver ran out of iterations.
        n_iter: Steps taken.
        gap: The relative duality gap, if there is one.
        mean_square: RSS / n, if the solver has it already.
        valid: False if the method found its input invalid.
        offset: The intercept for the centred columns, from a method that fits its own.
        details: Arrays with the path axis in front, for `Fit.details`.
        doubtful: True where round-off may hide more than the tolerance from the solver.
        evidence: What the method's `audit` needs, as a pytree of arrays.
        unbounded: True where the objective has no minimum.
        paused: The state of a search that was given one, with which a later call continues it.
    """

    coef: Array
    df: Any
    solved: Any = True
    n_iter: Any = 0
    gap: Any = jnp.nan
    mean_square: Array | None = None
    valid: Any = True
    offset: Array | None = None
    details: Mapping[str, Array] | None = None
    doubtful: Any = False
    evidence: Any = None
    unbounded: Any = False
    paused: Any = None


def without_derivative(name: str, tree: Any) -> Any:
    """Returns `tree`, and raises a clear error if JAX tries to differentiate through it."""

    def refuse(primals: Any, tangents: Any) -> Any:
        raise NotImplementedError(
            f"{name} has no derivative. Use a method that has one, such as lasso or ridge, or wrap "
            "its arguments in jax.lax.stop_gradient."
        )

    identity = jax.custom_jvp(lambda tree: tree)
    identity.defjvp(refuse)
    return identity(tree)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def run(
    method: "Method",
    effort: Effort,
    flags: tuple[bool, bool],
    static_items: tuple[tuple[str, Any], ...],
    data: Data,
    moments: Moments | None,
    param: Array | None,
    arguments: dict[str, Any],
    paused: Any = None,
) -> Result:
    """Fits. `paused`, stacked for the outputs, goes to a `solve` that works in slices."""
    static, stored = dict(static_items), data.X[:0]
    if not method.differentiable:
        inputs = data, moments, param, arguments
        data, moments, param, arguments = without_derivative(method.name, inputs)
    if effort is Effort.DOUBLE:
        data, param, arguments = in_precision((data, param, arguments), jnp.float64)
    one_output = data.y.ndim == 1
    if method.joint and one_output:
        data = data._replace(y=data.y[:, None])

    def rows() -> RowProblem:
        prepared = prepare_rows(data, *flags, center_y=method.center_y)[0]
        return prepared._replace(grain=problem.grain)

    problem: Problem
    if method.uses_gram is not None and method.uses_gram(*data.X.shape, **static):
        problem, units = prepare_gram(data, moments, *flags)
    else:
        problem, units = prepare_rows(data, *flags, center_y=method.center_y)
    problem = problem._replace(grain=jnp.asarray(epsilon(stored), data.X.dtype))

    valid = units.valid
    for argument in method.given(arguments):
        arguments[argument.name], holds = _made_safe(argument, arguments[argument.name])
        valid &= holds.all()
    options = {**arguments, **static}
    if method.param is None:
        param = path = jnp.zeros((), data.X.dtype)
    elif param is not None:
        path, holds = _made_safe(method.param, param)
        valid &= holds.all()
    elif method.default_path is not None:
        param = path = method.default_path(problem, **options).astype(data.X.dtype)
    else:
        raise TypeError(f"{method.name} has no default path; pass {method.param.name}.")
    check_size(
        "The coefficients",
        (path.size, data.X.shape[1], *data.y.shape[1:]),
        "Fit fewer models or outputs in each call.",
    )

    task = _Task(method, jnp.atleast_1d(path), options, rows, data.X.size, effort)
    solution, unchecked = _solve(task, problem, paused)
    if effort is Effort.DOUBLE:
        solution = _as_stored(solution, rows(), stored, tolerance(options.get("tol"), stored))
    rough = solution.doubtful.any() if method.refine else False
    unchecked |= rough & (not task.checks)
    fit = _assemble(method, solution, problem, units, jnp.atleast_1d(param), valid, unchecked)
    # Float64 needs no refining to meet float32's tolerance.
    if method.refine is not None and effort is Effort.CHECKED:
        fit = loops.mend_if(rough, functools.partial(method.refine, data, fit, flags[0]), fit)
    if method.joint and one_output:
        fit = dataclasses.replace(fit, coef=fit.coef[..., 0], intercept=fit.intercept[..., 0])
    blurred = (solution.doubtful & (fit.status == Status.MAX_ITER.value)).any()
    fit = fit if param.ndim else jax.tree.map(lambda leaf: leaf[0], fit)
    return Result(fit, blurred, solution.paused)


def in_precision(tree: Any, dtype: Any) -> Any:
    """`tree` with its floating-point leaves in `dtype`."""

    def cast(leaf: Any) -> Any:
        floating = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.asarray(leaf, dtype) if floating else leaf

    return jax.tree.map(cast, tree)


class _Task(NamedTuple):
    """A method at a path of L. `rows` prepares the rows, of this `size`, for a check."""

    method: "Method"
    path: Array
    options: Mapping[str, Any]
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

    def each_output(self, function: Callable[..., Any], problem: Problem, *more: Any) -> Any:
        """`function(problem, *more)` for each output, stacked. Joined outputs count as one."""
        if self.method.joint or problem.yy.ndim == 0:
            result = function(problem, *jax.tree.map(lambda leaf: leaf[0], more))
            return jax.tree.map(lambda leaf: leaf[None], result)
        items = jnp.arange(len(problem.yy)), more
        return loops.map_batch(lambda item: function(problem.output(item[0]), *item[1]), items)


def _solve(task: _Task, problem: Problem, paused: Any) -> tuple[Solution, Array]:
    """The solution, and whether it still needs a check that this program lacks."""
    method, unchecked = task.method, jnp.bool_(False)
    from_products = may_doubt = False

    def settled(needed: Array, mend: Callable[[], Any], state: Any) -> Any:
        nonlocal unchecked
        if task.checks:
            return loops.mend_if(needed, mend, state)
        unchecked |= needed
        return state

    def solve(problem: Problem, paused: Any) -> Solution:
        nonlocal from_products, may_doubt
        resumed = {} if paused is None else {"paused": paused}
        solution = method.solve(problem, task.path, **task.options, **resumed)
        from_products |= isinstance(problem, GramProblem) and solution.mean_square is None
        may_doubt |= solution.doubtful is not False
        return _completed(solution, problem)

    if method.gram_serves is not None and isinstance(problem, GramProblem):
        serves = ~task.still_doubtful(~method.gram_serves(lax.stop_gradient(problem)), problem)
        # Without columns the search returns at once.
        emptied = {name: getattr(problem, name) * serves for name in ("gram", "xy", "diagonal")}
        each = task.each_output(solve, problem._replace(**emptied), paused)
        each = settled(~serves, lambda: task.each_output(solve, task.rows(), paused), each)
        from_products = False
    else:
        each = task.each_output(solve, problem, paused)
    if method.audit is not None and may_doubt:
        verdict = each.solved, each.gap
        models = each.coef, each.gap, task.options.get("tol")
        doubtful = task.still_doubtful(each.doubtful.any(), problem, *models)
        solved, gap = settled(doubtful, lambda: _audited(task, each), verdict)
        each = each._replace(solved=solved, gap=gap)
    alone = method.joint or problem.yy.ndim == 0
    solution = jax.tree.map(lambda leaf: leaf[0], each) if alone else _join_outputs(each)
    if from_products:
        coef, mean_square = solution.coef, solution.mean_square
        lost = _cancelled(problem, coef, mean_square)
        mean_square = settled(lost, lambda: task.rows().mean_square(coef), mean_square)
        solution = solution._replace(mean_square=mean_square)
    return solution._replace(paused=each.paused), unchecked


def _audited(task: _Task, each: Any) -> tuple[Array, Array]:
    """Each output's verdicts and gaps, with what the rows show that its solver could not see."""
    rows, evidence = lax.stop_gradient((task.rows(), each.evidence))

    def audit(rows: RowProblem, evidence: Any) -> Array:
        assert task.method.audit is not None
        return task.method.audit(rows, task.path, evidence, **task.options)

    hidden = lax.stop_gradient(task.each_output(audit, rows.reduced(), evidence))
    hidden = jnp.where(each.doubtful, hidden, 0)
    within = hidden <= tolerance(task.options.get("tol"), hidden)
    return each.solved & within, jnp.maximum(each.gap, hidden)


def _cancelled(problem: Problem, coef: Array, mean_square: Any) -> Array:
    """Whether some RSS, taken as a difference of cross-products, has lost half its digits."""
    squares = (coef**2).reshape(*coef.shape[:2], -1).sum(2)
    terms = problem.yy.sum() + (squares * problem.diagonal).sum(1)
    return (mean_square < epsilon(coef) ** 0.5 * terms).any()


def _as_stored(solution: Any, rows: RowProblem, stored: Array, tol: Any) -> Solution:
    """Judges a float64 solution by the tolerance of the `stored` type, once rounded to it."""
    scale = rows.scale.reshape(-1, *[1] * (solution.coef.ndim - 2))
    coef = solution.coef / scale
    rounded = lax.reduce_precision(
        coef, jnp.finfo(stored.dtype).nexp, jnp.finfo(stored.dtype).nmant
    )
    fitted = rows._replace(y=0 * rows.y).mean_square
    blur = fitted((rounded - coef) * scale)
    squared_loss = solution.offset is None
    survives = blur <= tol * (rows.yy.sum() if squared_loss else fitted(solution.coef))
    return solution._replace(
        solved=(solution.solved | (solution.gap <= tol)) & survives,
        mean_square=solution.mean_square + blur * squared_loss,
    )


def _made_safe(argument: Argument, value: Array) -> tuple[Array, Array]:
    """Replaces invalid elements, on which a solver might run to its limit, with valid ones."""
    holds = argument.holds(value)
    candidates = np.array([1, 0, 0.5, argument.low + 1, argument.high - 1])
    safe = jnp.where(holds, value, float(candidates[argument.holds(candidates)][0]))
    return _standing_in(value, safe), holds


@jax.custom_jvp
def _standing_in(value: Array, safe: Array) -> Array:
    """`safe`, with the derivative of `value`, so that an invalid one gets NaN and not zero."""
    return safe


_standing_in.defjvp(lambda primals, tangents: (_standing_in(*primals), tangents[0]))


def _completed(solution: Solution, problem: Problem) -> Solution:
    """Fills in what the solver left out, and gives every summary the path's shape."""
    length, dtype = len(solution.coef), solution.coef.dtype

    def along_path(value: Any, dtype: Any) -> Array:
        return jnp.broadcast_to(jnp.asarray(value).astype(dtype), (length,))

    mean_square = solution.mean_square
    return solution._replace(
        df=along_path(solution.df, dtype),
        solved=along_path(solution.solved, bool),
        n_iter=along_path(solution.n_iter, jnp.int32),
        gap=along_path(solution.gap, dtype),
        mean_square=problem.mean_square(solution.coef) if mean_square is None else mean_square,
        valid=along_path(solution.valid, bool),
        doubtful=along_path(solution.doubtful, bool),
        unbounded=along_path(solution.unbounded, bool),
    )


def _join_outputs(each: Any) -> Solution:
    """One solution from those for each output, which are stacked on the first axis."""
    coef, offset, details = jax.tree.map(
        lambda leaf: jnp.moveaxis(leaf, 0, -1), (each.coef, each.offset, each.details)
    )
    return Solution(
        coef=coef,
        df=each.df.sum(0),
        solved=each.solved.all(0),
        n_iter=each.n_iter.max(0),
        gap=each.gap.max(0),
        mean_square=each.mean_square.sum(0),
        valid=each.valid.all(0),
        offset=offset,
        details=details,
        doubtful=each.doubtful.any(0),
        unbounded=each.unbounded.any(0),
    )


def _assemble(
    method: "Method",
    solution: Any,
    problem: Problem,
    units: Units,
    param: Array,
    valid: Array,
    unchecked: Array,
) -> Fit:
    valid = valid & solution.valid
    if solution.coef.shape[1]:
        coef, intercept = units.restore(solution.coef, solution.offset)
    else:
        coef, intercept = solution.coef, solution.coef.sum(1)
    # A coefficient that is not finite reaches its intercept, even through a mean of zero.
    solved = solution.solved & jnp.isfinite(intercept).reshape(len(coef), -1).all(1)
    status = jnp.where(solved, Status.SOLVED.value, Status.MAX_ITER.value)
    status = jnp.where(solution.unbounded, Status.NO_OPTIMUM.value, status)
    status = jnp.where(valid, status, Status.INVALID.value)

    def or_nan(array: Array) -> Array:
        if not jnp.issubdtype(array.dtype, jnp.floating):
            return array
        # A product, unlike a selection, makes the derivative of an invalid problem NaN too.
        poison = jnp.where(valid, 1, jnp.nan).astype(array.dtype)
        return array * poison.reshape(-1, *[1] * (array.ndim - 1))

    return Fit(
        coef=or_nan(coef),
        intercept=or_nan(intercept),
        param=param,
        df=or_nan(solution.df),
        rss=or_nan(solution.mean_square * problem.n),
        status=jnp.where(unchecked, UNCHECKED, status).astype(jnp.int32),
        n_iter=solution.n_iter,
        gap=or_nan(solution.gap),
        details={name: or_nan(array) for name, array in (solution.details or {}).items()},
        method=method.name,
        param_name=method.param.name if method.param else "",
    )
