"""The one route from a user's call to a `Fit`: check, prepare, solve, restore units, report."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.core import loops
from jaxreg.core.arguments import Argument, check_flag
from jaxreg.core.arrays import Summarised, is_concrete
from jaxreg.core.data import Data, check_magnitudes, check_values, load_data, warn
from jaxreg.core.fit import Fit, Status
from jaxreg.core.limits import check_size
from jaxreg.core.moments import Moments, moments_of
from jaxreg.core.prepare import Units, prepare_gram, prepare_rows
from jaxreg.core.problem import Problem


class ConvergenceWarning(UserWarning):
    """A solver stopped before it reached its tolerance."""


class Solution(NamedTuple):
    """What a solver returns for a path of L models. Scalars are broadcast along the path.

    Attributes:
        coef: (L, p), or (L, p, K) from a joint method, on the problem's scale.
        df: Degrees of freedom.
        solved: False where the solver ran out of iterations.
        n_iter: Steps taken.
        gap: The relative duality gap, if there is one.
        mean_square: RSS / n, if the solver has it already.
        valid: False if the method found its input invalid.
        offset: The intercept for the centred columns, from a method that fits its own.
        details: Arrays with the path axis in front, for `Fit.details`.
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


@dataclasses.dataclass(frozen=True, eq=False)
class Method:
    """Describes a regression method; calling it fits.

    Attributes:
        name: The public function's name.
        param: The third argument, or None if there is none.
        solve: `(problem, path, **arguments, **static) -> Solution`, with `path` of shape (L,).
        default_path: `(problem, **arguments, **static) -> path`. It sees every output at once.
        arguments: The numeric keywords to check. Other keywords pass through as pytrees, and so
            does None.
        uses_gram: `(rows, p, **static) -> bool`: whether to hand over a `GramProblem`.
        check: `(data, names, path, arguments, static)`. Runs on the host before the solve, and
            raises for what only this method forbids, such as a size beyond its limit.
        joint: Whether `solve` takes all outputs at once. It then always gets y as (rows, K).
            Otherwise it is mapped over the outputs and gets y as (rows,).
        differentiable: Whether `solve` has correct derivatives. If not, asking for one raises.
        center_y: False for a loss whose intercept is not the mean of y.
        remedy: What the warning suggests when a solve does not converge.
        retry: Changes to `static` with which an eager call that did not converge tries again.
        invalid: What the error says when `solve` returns `valid=False`: the cause and the remedy.
    """

    name: str
    param: Argument | None
    solve: Callable[..., Solution]
    default_path: Callable[..., Array] | None = None
    arguments: Sequence[Argument] = ()
    uses_gram: Callable[..., bool] | None = None
    check: Callable[..., None] | None = None
    joint: bool = False
    differentiable: bool = False
    center_y: bool = True
    remedy: str = "Raise max_iter, or use float64."
    retry: Mapping[str, Any] | None = None
    invalid: str = "Its options do not suit the data; see its documentation."

    def __call__(
        self,
        X: Any,
        y: Any,
        param: Any = None,
        *,
        weights: Any = None,
        intercept: bool = True,
        standardize: bool = True,
        static: Mapping[str, Any] | None = None,
        **arguments: Any,
    ) -> Fit:
        """Fits. `static` holds the hashable options that select what is compiled."""
        moments = X.moments if isinstance(X, Summarised) else None
        data, names = load_data(X, y, weights)
        dtype, p = data.X.dtype, data.X.shape[1]
        if self.param is not None and param is not None:
            param = self.param.load(param, dtype, names, p)
        for argument in self._given(arguments):
            arguments[argument.name] = argument.load(arguments[argument.name], dtype, names, p)
        static = dict(static or {})
        if self.check is not None:
            self.check(data, names, param, arguments, static)
        flags = check_flag("intercept", intercept), check_flag("standardize", standardize)
        for options in static, {**static, **(self.retry or {})}:
            fit = _fit(self, flags, tuple(options.items()), data, moments, param, arguments)
            status = np.asarray(fit.status) if _is_readable(fit.status) else None
            worst = None if status is None else int(status.max())
            if worst != Status.MAX_ITER or (self.retry or {}).items() <= static.items():
                break

        # The compiled code has looked at every value, so the host only explains a failure.
        if worst is None or worst == Status.INVALID:
            check_values(data, names)
            for argument in self._given(arguments):
                argument.check(arguments[argument.name], names)
            if self.param is not None and param is not None:
                self.param.check(param)
        if worst == Status.INVALID and is_concrete(fit.coef):
            check_magnitudes(data, names, intercept)
            raise ValueError(f"{self.name} cannot fit this data. {self.invalid}")
        if status is not None and worst == Status.MAX_ITER:
            warn(
                f"{self.name} did not converge for {np.count_nonzero(status)} of {status.size} "
                f"models; see the fit's status and gap. {self.remedy}",
                ConvergenceWarning,
            )
        return fit if names is None else dataclasses.replace(fit, names=names)

    def _given(self, arguments: Mapping[str, Any]) -> list[Argument]:
        return [a for a in self.arguments if arguments.get(a.name) is not None]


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


def _is_readable(array: Array) -> bool:
    return is_concrete(array) and array.is_fully_addressable


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _fit(
    method: Method,
    flags: tuple[bool, bool],
    static_items: tuple[tuple[str, Any], ...],
    data: Data,
    moments: Moments | None,
    param: Array | None,
    arguments: dict[str, Any],
) -> Fit:
    static = dict(static_items)
    if not method.differentiable:
        inputs = data, moments, param, arguments
        data, moments, param, arguments = without_derivative(method.name, inputs)
    one_output = data.y.ndim == 1
    if method.joint and one_output:
        data = data._replace(y=data.y[:, None])
    problem, units = _prepare(method, data, moments, flags, static)

    valid = units.valid
    for argument in method._given(arguments):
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

    def solve(problem: Problem) -> Solution:
        return _completed(method.solve(problem, jnp.atleast_1d(path), **options), problem)

    if method.joint or one_output:
        solution = solve(problem)
    else:
        outputs = jnp.arange(data.y.shape[1])
        solution = _join_outputs(loops.map_batch(lambda k: solve(problem.output(k)), outputs))
    fit = _assemble(method, solution, problem, units, jnp.atleast_1d(param), valid)
    if method.joint and one_output:
        fit = dataclasses.replace(fit, coef=fit.coef[..., 0], intercept=fit.intercept[..., 0])
    return fit if param.ndim else jax.tree.map(lambda leaf: leaf[0], fit)


def _prepare(
    method: Method,
    data: Data,
    moments: Moments | None,
    flags: tuple[bool, bool],
    static: Mapping[str, Any],
) -> tuple[Problem, Units]:
    if method.uses_gram is None or not method.uses_gram(*data.X.shape, **static):
        return prepare_rows(data, *flags, center_y=method.center_y)
    return prepare_gram(moments_of(data) if moments is None else moments, data.y.shape[1:], *flags)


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
    )


def _assemble(
    method: Method, solution: Any, problem: Problem, units: Units, param: Array, valid: Array
) -> Fit:
    valid = valid & solution.valid
    coef, intercept = units.restore(solution.coef, solution.offset)
    # A coefficient that is not finite reaches its intercept, even through a mean of zero.
    solved = solution.solved & jnp.isfinite(intercept).reshape(len(coef), -1).all(1)
    status = jnp.where(solved, Status.SOLVED.value, Status.MAX_ITER.value)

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
        status=jnp.where(valid, status, Status.INVALID.value).astype(jnp.int32),
        n_iter=solution.n_iter,
        gap=or_nan(solution.gap),
        details={name: or_nan(array) for name, array in (solution.details or {}).items()},
        method=method.name,
        param_name=method.param.name if method.param else "",
    )
