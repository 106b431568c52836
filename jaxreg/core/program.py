"""The compiled half of a fit: prepare, solve, check against the rows, and restore units."""

import dataclasses
import enum
import functools
from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxreg.core.fit import Fit, Status
from jaxreg.core.grids import Grid
from jaxreg.core.moments import Moments
from jaxreg.core.prepare import Units, prepare_gram, prepare_rows
from jaxreg.core.problem import GramProblem, Problem, RowProblem
from jaxreg.designs import by_products
from jaxreg.inputs import Argument, Data, Part, along_path, with_options
from jaxreg.linalg import epsilon, half_digits, tolerance
from jaxreg.losses import Likelihood, Loss, Squared, reading
from jaxreg.runtime import (
    SMALL_ELEMENTS,
    check_size,
    in_precision,
    loops,
    map_batch,
    missing,
    program,
    without_derivative,
)
from jaxreg.shapes import Flag, Keywords, Number, Options, PyTree

if TYPE_CHECKING:
    from jaxreg.core.method import Method

# The status of a model that a quick program left in doubt. No user sees it.
UNCHECKED = -1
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


class Result(NamedTuple):
    """The fit, whether round-off kept some model from being solved, and `Solution.paused`."""

    fit: Fit
    blurred: Array
    paused: PyTree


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
    df: Number
    solved: Any = True
    n_iter: Any = 0
    gap: Array | None = None
    mean_square: Array | None = None
    valid: Flag = True
    offset: Array | None = None
    details: Mapping[str, Array] | None = None
    doubtful: Any = False
    evidence: PyTree = None
    unbounded: Flag = False
    paused: PyTree = None


class Inputs(NamedTuple):
    """The arrays of a call. A `grid` that is wanted replaces the values of `param`."""

    data: Data
    param: Any
    arguments: Keywords
    moments: Moments | None = None
    grid: Grid | None = None


def _is_short(inputs: Inputs, **_: object) -> bool:
    return inputs.param is None or inputs.param.size * inputs.data.X.size <= 128 * SMALL_ELEMENTS


@program("method", "effort", "flags", "static_items", solver=True, is_small=_is_short)
def run(
    method: "Method",
    effort: Effort,
    flags: tuple[bool, bool],
    static_items: tuple[tuple[str, Hashable], ...],
    inputs: Inputs,
    paused: PyTree = None,
) -> Result:
    """Fits. `paused`, stacked for the outputs, goes to a `solve` that works in slices."""
    static, stored = dict(static_items), inputs.data.y[:0]
    if not method.differentiable:
        inputs = without_derivative(method.name, inputs)
    data, param, arguments, moments, grid = inputs
    if effort is Effort.DOUBLE:
        data, param, arguments, grid = in_precision((data, param, arguments, grid), jnp.float64)
    if isinstance(arguments.get("loss"), Loss):
        arguments["loss"], data = reading(arguments["loss"], data, arguments.get("offset"))
    one_output = data.y.ndim == 1
    if method.joint and one_output:
        data = data._replace(y=data.y[:, None])

    def rows() -> RowProblem:
        prepared = prepare_rows(data, *flags, center_y=method.center_y)[0]
        return prepared._replace(grain=problem.grain)

    problem: Problem
    factors = not by_products(data.X)
    if factors and method.uses_gram is not None and method.uses_gram(*data.X.shape, **static):
        problem, units = prepare_gram(data, moments, *flags)
    else:
        problem, units = prepare_rows(data, *flags, center_y=method.center_y)
    problem = problem._replace(grain=jnp.asarray(epsilon(stored), data.X.dtype))

    valid = units.valid
    for argument in method.given(arguments):
        arguments[argument.name], holds = _made_safe(argument, arguments[argument.name])
        valid &= holds.all()
    options = {**arguments, **static}
    parts = _parts(method, options, data.y.dtype)
    options |= {name: part for name, part in parts.items() if isinstance(options.get(name), Part)}
    if method.param is None:
        param = path = jnp.zeros((), data.X.dtype)
    elif param is not None:
        if grid is not None and method.default_path is not None:
            param = grid.path(method.default_path(problem, **options), param)
        path, holds = _made_safe(method.param, param)
        valid &= holds.all()
    elif method.default_path is not None:
        param = path = method.default_path(problem, **options).astype(data.X.dtype)
    else:
        raise TypeError(f"{method.name} has no default path; pass {method.param.name}.")
    if effort is Effort.PATH_ONLY:
        return Result(Fit(*[param] * 8), jnp.bool_(False), None)
    check_size(
        "The coefficients",
        (path.size, data.X.shape[1], *data.y.shape[1:]),
        "Fit fewer models or outputs in each call.",
    )

    task = _Task(method, jnp.atleast_1d(path), options, rows, data.X.size, effort)
    solution, unchecked = _solve(task, problem, paused)
    if effort is Effort.DOUBLE:
        solution = _as_stored(solution, rows(), stored, tolerance(options.get("tol"), stored))
    rough = solution.doubtful.any() if method.refine and factors else False
    unchecked |= rough & (not task.checks)
    fit = _assemble(method, solution, problem, units, jnp.atleast_1d(param), valid, unchecked)
    # Float64 needs no refining to meet float32's tolerance.
    if method.refine is not None and factors and effort is Effort.CHECKED:
        fit = loops.mend_if(rough, functools.partial(method.refine, data, fit, flags[0]), fit)
    if one_output and fit.coef.ndim == 3:
        fit = dataclasses.replace(fit, coef=fit.coef[..., 0], intercept=fit.intercept[..., 0])
    if isinstance(parts["loss"], Likelihood):
        fit = dataclasses.replace(fit, intercept=parts["loss"].settled(fit.intercept))
    kept: Options = {name: along_path(part, fit.shape) for name, part in parts.items()}
    fit = dataclasses.replace(fit, **kept)
    blurred = (solution.doubtful & (fit.status == Status.MAX_ITER.value)).any()
    fit = fit if param.ndim else jax.tree.map(lambda leaf: leaf[0], fit)
    return Result(fit, blurred, solution.paused)


def _parts(method: "Method", options: Options, dtype: DTypeLike) -> dict[str, Part]:
    """The loss and the penalty, with their options."""
    parts = {"loss": Squared.blank(), "penalty": method.penalty}
    parts |= {name: options[name] for name in parts if isinstance(options.get(name), Part)}
    return {k: with_options(in_precision(v, dtype), options) for k, v in parts.items() if v}


class _Task(NamedTuple):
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


def _solve(task: _Task, problem: Problem, paused: PyTree) -> tuple[Solution, Array]:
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
        return _completed(solution, problem)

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


def _as_stored(solution: Any, rows: RowProblem, stored: Array, tol: Number) -> Solution:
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


def _made_safe(argument: Argument, value: Array) -> tuple[Array, Array]:
    """Replaces invalid elements, on which a solver might run to its limit, with valid ones."""
    holds = argument.holds(value)
    candidates = np.array([1, 0, 0.5, argument.low + 1, argument.low + 0.5, argument.high - 1])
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

    def each_model(value: object, dtype: DTypeLike) -> Array:
        return jnp.broadcast_to(jnp.asarray(value).astype(dtype), (length,))

    mean_square = solution.mean_square
    return solution._replace(
        df=each_model(solution.df, dtype),
        solved=each_model(solution.solved, bool),
        n_iter=each_model(solution.n_iter, jnp.int32),
        gap=each_model(missing(solution.coef) if solution.gap is None else solution.gap, dtype),
        mean_square=problem.mean_square(solution.coef) if mean_square is None else mean_square,
        valid=each_model(solution.valid, bool),
        doubtful=each_model(solution.doubtful, bool),
        unbounded=each_model(solution.unbounded, bool),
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
        parameter=method.param,
    )
