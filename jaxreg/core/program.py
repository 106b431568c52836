"""The compiled half of a fit: prepare, solve, check against the rows, and restore units."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxreg.core.fit import Fit, Status
from jaxreg.core.grids import Grid
from jaxreg.core.moments import Moments
from jaxreg.core.prepare import prepare_gram, prepare_rows
from jaxreg.core.problem import Problem, RowProblem
from jaxreg.core.solution import assemble
from jaxreg.core.solving import Effort, Task, as_stored, solve_checked
from jaxreg.designs import by_products
from jaxreg.inputs import Argument, Data, Part, along_path, with_options
from jaxreg.linalg import epsilon, tolerance
from jaxreg.losses import Likelihood, Loss, Squared, reading
from jaxreg.runtime import (
    SMALL_ELEMENTS,
    check_size,
    in_precision,
    loops,
    program,
    without_derivative,
)
from jaxreg.shapes import Keywords, Options, PyTree

if TYPE_CHECKING:
    from jaxreg.core.method import Method


class Result(NamedTuple):
    """The fit, whether round-off kept some model from being solved, and `Solution.paused`."""

    fit: Fit
    blurred: Array
    paused: PyTree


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

    # Several checks may ask for the rows, and this way they are traced once.
    prepared = jax.jit(lambda data: prepare_rows(data, *flags, center_y=method.center_y)[0])

    def rows() -> RowProblem:
        return prepared(data)._replace(grain=problem.grain)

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

    task = Task(method, jnp.atleast_1d(path), options, rows, data.X.size, effort)
    solution, unchecked = solve_checked(task, problem, paused)
    if effort is Effort.DOUBLE:
        solution = as_stored(solution, rows(), stored, tolerance(options.get("tol"), stored))
    rough = solution.doubtful.any() if method.refine and factors else False
    unchecked |= rough & (not task.checks)
    fit = assemble(method, solution, problem, units, jnp.atleast_1d(param), valid, unchecked)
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
