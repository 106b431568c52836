"""Any loss with any penalty: which solver takes the pair, and where its default grid starts."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg.core import loops
from jaxreg.core.arguments import LAM, Argument
from jaxreg.core.arrays import is_concrete
from jaxreg.core.batching import is_eager
from jaxreg.core.data import Data
from jaxreg.core.linalg import divide_or_zero, epsilon, matmul
from jaxreg.core.method import Method, Solution
from jaxreg.core.problem import Problem, RowProblem
from jaxreg.core.program import in_precision, tolerance
from jaxreg.methods.elastic_net import pose_elastic_net
from jaxreg.methods.sparse import (
    SPARSE_ARGUMENTS,
    Posed,
    audit_rows,
    check_options,
    default_grid,
    largest_over_outputs,
    of_penalty,
    scale_columns,
    starting_point,
    uses_gram,
    with_doubts,
)
from jaxreg.methods.unpenalized import with_orthonormal_fallback
from jaxreg.penalties.base import PiecewiseSmooth
from jaxreg.penalties.bridge import Bridge
from jaxreg.penalties.contract import ROW_RULE, is_prox_of_value, is_rowwise
from jaxreg.penalties.elastic_net import ElasticNet
from jaxreg.penalties.fused import Fused
from jaxreg.penalties.losses import FunctionLoss, Loss, Quantile
from jaxreg.penalties.sup_norm import SupNorm
from jaxreg.solvers import linear_programs
from jaxreg.solvers.freedom import effective_df
from jaxreg.solvers.loss_audit import Verdict, audit_kinked, audit_smooth
from jaxreg.solvers.models import Models
from jaxreg.solvers.multipliers import kinked_path, null_slopes
from jaxreg.solvers.path import solve_path
from jaxreg.solvers.proximal_newton import Profiled, Smooth, null_model, smooth_path
from jaxreg.solvers.quadratic import correlation_noise, irregular
from jaxreg.solvers.rounds import Settings
from jaxreg.solvers.weighted import weighted_quantile


class Family(NamedTuple):
    """A kind of penalty, as a compile-time option.

    Attributes:
        pose: `(problem, penalty_factor=None, **arguments) -> Posed`.
        shrinks_df: Whether the degrees of freedom are a trace, and not a count.
    """

    pose: Callable[..., Posed]
    shrinks_df: bool = False


class _Task(NamedTuple):
    """A posed problem with one output. `loss` is None for least squares on a centred y."""

    problem: Any
    loss: Any
    penalty: Any
    intercept: bool

    @property
    def smooth(self) -> Smooth:
        return Smooth(self.problem, self.loss, self.intercept)


def composite_method(name: str, route: str, arguments: Sequence[Argument]) -> Method:
    """The `Method` for a route: "squared", "smooth", "kinked", or "simplex" for a linear program.

    Its static options are `family`, `solver` and `fits_offset`. Every route but the first also
    takes `loss`; `delta` and `quantile` replace the loss's fields.
    """
    method = Method(
        name,
        LAM,
        _solve_program if route == "simplex" else _solve,
        _program_default_path if route == "simplex" else _default_path,
        (*SPARSE_ARGUMENTS, *arguments),
        uses_gram=uses_gram if route == "squared" else None,
        check=_check_program if route == "simplex" else _check,
        differentiable=route in ("squared", "smooth"),
        center_y=route == "squared",
        audit=_audit if route == "squared" else None,
        remedy="Raise max_iter or tol, or use float64.",
        invalid="The loss is not finite on y, or y is outside its domain.",
    )
    return with_orthonormal_fallback(method)


def _solve(
    problem: Problem,
    path: Array,
    *,
    family: Family,
    solver: str,
    fits_offset: bool = True,
    tol: Any = None,
    max_iter: Any = None,
    init: Array | None = None,
    **arguments: Any,
) -> Solution:
    loss = take_loss(arguments, path.dtype)
    problem, center, valid = _with_usable_y(problem, loss, fits_offset)
    posed, start = family.pose(problem, **arguments), None
    valid &= _keep_contract(loss, arguments.get("penalty"), problem)
    task = _Task(posed.problem, loss, posed.penalty, fits_offset)
    if init is not None:
        start = posed.to_solver(starting_point(problem, init))
        start = task.penalty.prox(start, 0 * path[0], jnp.ones_like(path[0]))
    models, _ = _models(task, path, start, Settings(tol, max_iter, solver))
    convex = _is_convex(task.penalty)
    solution = Solution(
        coef=posed.from_solver(models.coef),
        df=_degrees_of_freedom(task, path, models, family.shrinks_df),
        solved=models.gap <= tolerance(tol, path),
        n_iter=models.n_iter,
        gap=jnp.where(convex, lax.stop_gradient(models.gap), jnp.nan),
        valid=valid,
    )
    if loss is None:
        has_gap = task.penalty.convex and isinstance(task.penalty, PiecewiseSmooth)
        return with_doubts(solution, posed, path, models.coef, tol, 0 if has_gap else models.gap)
    solution = _audited(solution, task, path, models, posed.may_be_free, tol)
    return _with_loss(solution, task, models, center, valid)


def _is_users(part: Any) -> bool:
    own = type(part).__module__.startswith("jaxreg.") and not isinstance(part, FunctionLoss)
    return part is not None and not own


def _keep_contract(loss: Any, penalty: Any, problem: Any) -> Any:
    """Whether a user's loss and penalty can be relied on."""
    kept = _loss_is_rowwise(loss, problem.y) if _is_users(loss) else True
    if _is_users(penalty):
        kept &= _prox_is_right(in_precision(penalty, problem.n.dtype), problem.diagonal)
    return kept


@jax.jit
def _loss_is_rowwise(loss: Loss, y: Array) -> Array:
    return is_rowwise("loss", loss.value, y, irregular(y) / 4)


_prox_is_right = jax.jit(is_prox_of_value)


def _check_contract(loss: Any, penalty: Any, data: Data) -> None:
    if not is_eager():
        return
    y, dtype = data.y.reshape(len(data.y), -1)[:, 0], data.y.dtype
    if _is_users(loss) and not _loss_is_rowwise(in_precision(loss, dtype), y):
        raise ValueError(f"loss {ROW_RULE}")
    columns = np.zeros(data.X.shape[1], dtype)
    if _is_users(penalty) and not _prox_is_right(in_precision(penalty, dtype), columns):
        raise ValueError(
            f"{type(penalty).__name__}.prox does not minimise ‖b − point‖² / (2·step) + "
            "value(b, lam). Check that it uses both lam and step, and agrees with value."
        )


def _is_convex(penalty: Any) -> Any:
    return penalty.q >= 1 if isinstance(penalty, Bridge) else penalty.convex


def _audit(
    rows: RowProblem,
    path: Array,
    coef: Array,
    *,
    family: Family,
    fits_offset: bool = True,
    **options: Any,
) -> Array:
    posed = family.pose(rows, **of_penalty(options))
    return audit_rows(posed, path, coef, _is_convex(posed.penalty), options["tol"])


def _audited(
    solution: Solution, task: _Task, path: Array, models: Models, may_be_free: bool, tol: Any
) -> Solution:
    """`solution` with the verdict of the rows, which a loss other than the squared has at hand."""
    smooth, tol = task.smooth, tolerance(tol, path)
    audit: Callable[..., Verdict]
    null: Any
    if isinstance(task.loss, Quantile):
        offset = null_slopes(task.problem, task.loss, task.intercept)[0]
        audit, null = audit_kinked, smooth.mean_loss(offset + jnp.zeros_like(task.problem.y))
    else:
        audit, null = audit_smooth, models.null_offset
    convex = _is_convex(task.penalty)
    verdict = audit(smooth, task.penalty, path, models, null, convex, may_be_free, tol)
    return solution._replace(
        solved=solution.solved & (verdict.excess <= tol),
        gap=jnp.maximum(solution.gap, verdict.excess),
        doubtful=verdict.doubtful,
        unbounded=verdict.unbounded,
    )


def _models(
    task: _Task, path: Array, start: Array | None, settings: Settings
) -> tuple[Models, Array]:
    """The solutions, and the loss's negative gradient at the first, if it is the only one."""
    problem, loss, penalty, intercept = task
    if loss is None:
        coef, _, n_iter, gap = solve_path(problem, penalty, path, start, settings)
        return Models(coef, jnp.zeros_like(path), gap, n_iter), problem.correlation(coef[0])
    if isinstance(loss, Quantile):
        models, slopes = kinked_path(problem, loss, intercept, penalty, path, start, settings)
        return models, task.smooth.gradient(slopes)
    models = smooth_path(task.smooth, penalty, path, start, settings)
    return models, Profiled(task.smooth, models.offset[0]).correlation(models.coef[0])


def _default_path(
    problem: Problem,
    *,
    family: Family,
    solver: str,
    fits_offset: bool = True,
    tol: Any = None,
    max_iter: Any = None,
    init: Array | None = None,
    **arguments: Any,
) -> Array:
    loss = take_loss(arguments, problem.n.dtype)

    def top(problem: Problem) -> Array:
        # A wrong shape is explained here, before it breaks the search for λ_max.
        _keep_contract(loss, arguments.get("penalty"), problem)
        posed = family.pose(_with_usable_y(problem, loss, fits_offset)[0], **arguments)
        return _lam_max(_Task(posed.problem, loss, posed.penalty, fits_offset), posed.may_be_free)

    return default_grid(problem, largest_over_outputs(top, problem))


def _lam_max(task: _Task, may_be_free: bool) -> Array:
    problem, loss, penalty, intercept = task
    coef, offset = jnp.zeros_like(problem.diagonal), jnp.zeros_like(problem.n)
    if loss is None:
        correlation, size = problem.xy, jnp.sqrt(problem.yy)
    elif isinstance(loss, Quantile):
        correlation = task.smooth.gradient(null_slopes(problem, loss, intercept)[1])
        size = loss.height
    else:
        null, size = null_model(task.smooth)
        offset = null.offset
        correlation = Profiled(task.smooth, offset).correlation(coef)
    if isinstance(penalty, Fused) and loss is None and not may_be_free:
        # Without an L1 term the common level is free, and it needs no solver.
        level = (problem.diagonal > 0).astype(coef.dtype) * ~penalty.zeroes(problem.diagonal > 0)
        bend = matmul(level, correlation - problem.correlation(level))
        coef = level * divide_or_zero(matmul(level, correlation), bend)
        correlation = problem.correlation(coef)
    elif may_be_free or isinstance(penalty, Fused):
        # An overwhelming λ leaves only what the penalty does not charge for.
        huge = lax.stop_gradient(jnp.abs(correlation).max()) / epsilon(coef) ** 2
        held = task._replace(penalty=lax.stop_gradient(penalty))
        models, correlation = _models(held, huge[None], None, Settings(coarse=True))
        coef, offset = models.coef[0], models.offset[0]
    noise = correlation_noise(problem.diagonal, size**2, coef * (loss is None))
    correlation = jnp.where(jnp.abs(correlation) > noise, correlation, 0)
    if isinstance(penalty, Bridge):
        top = penalty.lam_max(correlation, _curved(task, coef, offset).diagonal)
    else:
        top = penalty.lam_max(correlation)
    # The margin keeps the solver's own error from letting a coefficient in.
    inexact = isinstance(loss, Quantile) or (may_be_free and loss is not None)
    return top * (1 + epsilon(coef) ** (0.4 if inexact else 0.7))


def _curved(task: _Task, coef: Array, offset: Array) -> Problem:
    """The least-squares problem that has the loss's Hessian at this model."""
    if task.loss is None or isinstance(task.loss, Quantile):
        return task.problem
    _, curvature = task.smooth.derivatives(task.smooth.predict(coef, offset))
    return task.smooth.reweighted(jnp.where(curvature > 0, curvature, 0), task.problem.y)[0]


def _degrees_of_freedom(task: _Task, path: Array, models: Models, shrinks: bool) -> Array:
    penalty = task.penalty
    if isinstance(penalty, Fused | SupNorm):
        return jax.vmap(penalty.free_count)(models.coef)
    if not shrinks or isinstance(task.loss, Quantile):
        free = models.coef != 0
        if isinstance(penalty, PiecewiseSmooth):
            free &= jax.vmap(penalty.face)(models.coef, path).free
        return free.sum(1)

    def trace(_: None, model: tuple[Array, Array, Array]) -> tuple[None, Array]:
        lam, coef, offset = model
        problem, local = _curved(task, coef, offset), penalty
        if isinstance(penalty, Bridge):
            problem = scale_columns(problem, (coef != 0).astype(coef.dtype))
            local = ElasticNet(0.0, penalty.curvature(coef))
        return None, effective_df(problem, local, lam[None], coef[None])[0]

    return loops.scan(trace, None, (path, models.coef, models.offset))[1]


def _solve_program(
    problem: Any, path: Array, *, fits_offset: bool, tol: Any, max_iter: Any, **arguments: Any
) -> Solution:
    loss = take_loss(arguments, path.dtype)
    problem, center, valid = _with_usable_y(problem, loss, fits_offset)
    setup = linear_programs.quantile_program(
        problem, loss, arguments["penalty_factor"], fits_offset
    )
    models = linear_programs.quantile_path(setup, path, max_iter)
    coef, _, gap, n_iter, *_ = models
    solution = Solution(coef, jnp.count_nonzero(coef, 1), gap <= tolerance(tol, gap), n_iter, gap)
    posed = pose_elastic_net(problem, arguments["penalty_factor"])
    task = _Task(posed.problem, loss, posed.penalty, fits_offset)
    solution = _audited(solution, task, path, models, posed.may_be_free, tol)
    return _with_loss(solution, task, models, center, valid)


def _program_default_path(problem: Problem, *, fits_offset: bool, **arguments: Any) -> Array:
    loss, factor = take_loss(arguments, problem.n.dtype), arguments["penalty_factor"]

    def top(problem: Problem) -> Array:
        problem, _, _ = _with_usable_y(problem, loss, fits_offset)
        setup = linear_programs.quantile_program(problem, loss, factor, fits_offset)
        return linear_programs.quantile_lam_max(setup, None)

    return default_grid(problem, largest_over_outputs(top, problem))


def take_loss(arguments: dict[str, Any], dtype: Any) -> Any:
    """Removes the loss and its parameters from `arguments`, and joins them."""
    fields = {name: arguments.pop(name) for name in ("delta", "quantile") if name in arguments}
    loss = in_precision(arguments.pop("loss", None), dtype)
    return dataclasses.replace(loss, **fields) if fields else loss


def _with_usable_y(problem: Any, loss: Loss | None, intercept: bool) -> tuple[Any, Any, Any]:
    """The problem with y inside the loss's domain, what was subtracted, and whether it was."""
    if loss is None:
        return problem, 0, True
    y = problem.y
    inside = (y >= loss.domain[0]) & (y <= loss.domain[1])
    y = jnp.where(inside, y, jnp.clip(y, *loss.domain))
    center = jnp.zeros((), y.dtype)
    if intercept and loss.of_residual:
        center = weighted_quantile(lax.stop_gradient(y), lax.stop_gradient(problem.w), 0.5)
    return problem._replace(y=y - center), center, (inside | (problem.w == 0)).all()


def _with_loss(
    solution: Solution, task: _Task, models: Models, center: Array, valid: Array
) -> Solution:
    """`solution` with its intercept, and the mean loss and squared error of each model."""
    problem: RowProblem = task.problem

    def errors(model: tuple[Array, Array]) -> tuple[Array, Array]:
        prediction = task.smooth.predict(*model)
        squares = (problem.y - task.loss.mean(prediction)) ** 2
        return task.smooth.mean_loss(prediction), matmul(problem.w, squares)

    mean_loss, mean_square = loops.map_batch(errors, (models.coef, models.offset))
    return solution._replace(
        offset=models.offset + center,
        mean_square=mean_square,
        valid=valid & ~jnp.isnan(mean_loss),
        details={"loss": mean_loss},
    )


def _check(
    data: Data,
    names: Sequence[str] | None,
    path: Any,
    arguments: Mapping[str, Any],
    static: Mapping[str, Any],
) -> None:
    check_options(data, names, path, arguments, static)
    loss = arguments.get("loss")
    _check_contract(loss, arguments.get("penalty"), data)
    if loss is None or not is_concrete(data.y) or not is_concrete(data.weights):
        return
    y, (low, high) = np.asarray(data.y), loss.domain
    outside = np.isfinite(y) & ((y < low) | (y > high))
    if data.weights is not None:
        outside = (outside.T & (np.asarray(data.weights) > 0)).T
    if outside.any():
        first = np.unravel_index(np.argmax(outside), y.shape)
        remedy = "Code the two classes as 0 and 1." if high == 1 else "Use another loss."
        raise ValueError(
            f"y must be in [{low:g}, {high:g}] for the {type(loss).__name__} loss, but row "
            f"{first[0]} has {y[first]:g}. {remedy}"
        )


def _check_program(data: Data, *rest: Any) -> None:
    _check(data, *rest)
    rows, p = data.X.shape
    linear_programs.check_program_size(
        "The quantile loss", min(rows, p), rows, 'Use loss="huber", or fewer rows or columns.'
    )
