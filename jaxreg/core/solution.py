"""What a solver returns, and the `Fit` that is made of it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxreg.core.fit import Fit, Status
from jaxreg.core.prepare import Units
from jaxreg.core.problem import Problem
from jaxreg.runtime import (
    missing,
)
from jaxreg.shapes import Flag, Number, PyTree

if TYPE_CHECKING:
    from jaxreg.core.method import Method

# The status of a model that a quick program left in doubt. No user sees it.
UNCHECKED = -1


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


def completed(solution: Solution, problem: Problem) -> Solution:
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


def join_outputs(each: Any) -> Solution:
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


def assemble(
    method: "Method",
    solution: Any,
    problem: Problem,
    units: Units,
    param: Array,
    valid: Array,
    unchecked: Array,
) -> Fit:
    """The fit, in the user's units."""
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
