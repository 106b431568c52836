"""The compiled half of the driver: pose a loss and a penalty, solve, and judge the result."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import Problem, RowProblem, Solution, largest_over_outputs
from jaxreg.linalg import tolerance, weighted_quantile
from jaxreg.losses import Loss, Quantile, Squared, is_coupled, keeps_to_rows
from jaxreg.methods.penalized.grid import curved, default_grid, lam_max
from jaxreg.methods.penalized.routes import Route, Task, follow_route, uses_gram
from jaxreg.penalties import Bridge, ElasticNet, Lasso, Posed, Regularizer, is_prox_of_value
from jaxreg.runtime import loops, map_batch, missing
from jaxreg.shapes import Coefs, Flag, Number, PerColumn, PerModel, Scalar
from jaxreg.solvers.audit import audit_path, with_doubts
from jaxreg.solvers.descent.working_set import Settings
from jaxreg.solvers.effective_df import effective_df
from jaxreg.solvers.glm.audit import audit_kinked, audit_smooth
from jaxreg.solvers.glm.multipliers import null_slopes
from jaxreg.solvers.homotopy.elastic_net import careful_path
from jaxreg.solvers.models import Models
from jaxreg.solvers.simplex.programs import quantile_lam_max


def solve(
    problem: Problem,
    path: PerModel,
    *,
    loss: Loss,
    penalty: Regularizer,
    route: Route,
    fits_offset: bool,
    penalty_factor: Array | None,
    solver: str,
    tol: Scalar | None,
    max_iter: Scalar | None,
    init: Array | None,
    polish: bool | None,
    careful: bool = False,
    **_: object,
) -> Solution:
    """The models at each λ of `path`. `careful` follows a homotopy with no cross-products."""
    problem, center, valid = _with_usable_y(problem, loss, fits_offset)
    valid &= _keeps_contract(problem, loss, penalty)
    posed, start = pose(problem, loss, penalty, penalty_factor), None
    shape, linear = problem.design.shape, isinstance(penalty, Lasso)
    if penalty.reads_rows and not careful and uses_gram(*shape, route, linear):
        posed = posed._replace(problem=posed.problem.as_gram())
    task = Task(posed.problem, loss, posed.penalty, fits_offset, posed.may_be_free)
    if init is not None:
        start = posed.to_solver(_starting_point(_as_predicted(problem, loss), init))
        # At λ = 0 the prox only enforces the bounds.
        start = task.penalty.prox(start, 0 * path[0], jnp.ones_like(path[0]))
    settings = Settings(tol, max_iter, solver)
    if careful:
        assert isinstance(task.penalty, ElasticNet)
        models = careful_path(task.problem, task.penalty, path, settings)
    else:
        models = follow_route(route, task, path, start, settings, polish)

    is_trace = penalty.df_is_trace and not (penalty.joins_outputs or isinstance(loss, Quantile))
    solution = Solution(
        coef=posed.from_solver(models.coef),
        df=_trace(task, path, models) if is_trace else _count(task, path, models),
        solved=models.gap <= tolerance(tol, path),
        n_iter=models.n_iter,
        gap=jnp.where(task.penalty.convex_here, lax.stop_gradient(models.gap), missing(path)),
        valid=valid,
    )
    if not task.is_squared:
        return _with_loss(solution, task, path, models, center, tolerance(tol, path))
    violation = 0 if task.penalty.convex and task.penalty.has_faces else models.gap
    solution = with_doubts(solution, posed, path, models.coef, tol, violation, models.mean_square)
    evidence = models.coef, posed.learnt
    return solution._replace(doubtful=solution.doubtful | careful, evidence=evidence)


def audit(
    rows: RowProblem,
    path: PerModel,
    evidence: tuple[Coefs, PerColumn | None],
    *,
    penalty: Regularizer,
    penalty_factor: Array | None,
    tol: Scalar | None,
    **_: object,
) -> PerModel:
    """What round-off may have hidden from a least-squares `solve`."""
    coef, learnt = evidence
    # These rows are reduced, which would move a penalty that was learnt from ill-conditioned ones.
    stated, factor = (penalty, penalty_factor) if learnt is None else (Lasso(), learnt)
    problem, posed, may_be_free, *_rest = stated.posed_on(rows, factor)
    assert isinstance(problem, RowProblem)
    return audit_path(problem, posed, path, coef, posed.convex_here, tol, may_be_free)


def default_path(
    problem: Problem,
    *,
    loss: Loss,
    penalty: Regularizer,
    route: Route,
    fits_offset: bool,
    penalty_factor: Array | None,
    **_: object,
) -> PerModel:
    """The geometric grid down from λ_max."""

    def top(problem: Problem) -> Scalar:
        # A wrong shape is explained here, before it breaks the search for λ_max.
        _keeps_contract(problem, loss, penalty)
        posed = pose(_with_usable_y(problem, loss, fits_offset)[0], loss, penalty, penalty_factor)
        task = Task(posed.problem, loss, posed.penalty, fits_offset, posed.may_be_free)
        return quantile_lam_max(task.program, None) if route is Route.SIMPLEX else lam_max(task)

    joint = is_joint(loss, penalty)
    return default_grid(problem, top(problem) if joint else largest_over_outputs(top, problem))


def is_joint(loss: Loss, penalty: Regularizer) -> bool:
    """Whether the columns of y are one problem."""
    return is_coupled(loss) or penalty.joins_outputs


def pose(problem: Problem, loss: Loss, penalty: Regularizer, factor: Array | None) -> Posed:
    """The penalty on the problem's scale, on every output that the loss couples."""
    if penalty.joins_outputs or not is_coupled(loss):
        return penalty.posed_on(problem, factor)
    assert isinstance(problem, RowProblem)
    posed = penalty.posed_on(problem.output(0), factor)
    posed = posed._replace(problem=posed.problem._replace(y=problem.y))  # type: ignore[call-arg]
    return posed.for_outputs(problem.y.shape[1]) if loss.couples_outputs else posed


def _as_predicted(problem: Problem, loss: Loss) -> Problem:
    """With an output for each prediction: a loss that couples only rows makes one."""
    return problem.output(0) if loss.couples_rows and not loss.couples_outputs else problem


def _starting_point(problem: Problem, init: Array) -> Array:
    """`init` on the problem's scale, shaped like its coefficients."""
    starts = init.reshape(len(init), -1).T * problem.scale[None]
    if problem.yy.ndim:
        return jnp.broadcast_to(starts.T, (len(init), len(problem.yy)))
    # Outputs are solved one at a time, and each takes the column of `init` that fits it best.
    return starts[jnp.argmin(problem.mean_square(starts))] if len(starts) > 1 else starts[0]


def _keeps_contract(problem: Any, loss: Loss, penalty: Regularizer) -> Flag:
    kept = loss.is_built_in or keeps_to_rows(loss, problem.y)
    return kept & (penalty.is_built_in or is_prox_of_value(penalty, problem.diagonal))


def _with_usable_y(problem: Any, loss: Loss, intercept: bool) -> tuple[Problem, Number, Flag]:
    """The problem with y inside the loss's domain, what was subtracted, and whether it was."""
    if isinstance(loss, Squared):
        return problem, 0, True
    y, center = problem.y, jnp.zeros_like(problem.n)
    inside = (y >= loss.domain[0]) & (y <= loss.domain[1])
    y = jnp.where(inside, y, jnp.clip(y, *loss.domain))
    if intercept and loss.of_residual and not is_coupled(loss):
        center = weighted_quantile(lax.stop_gradient(y), lax.stop_gradient(problem.w), 0.5)
    inside = inside.reshape(len(y), -1).all(1)
    return problem._replace(y=y - center), center, (inside | (problem.w == 0)).all()


def _count(task: Task, path: PerModel, models: Models) -> PerModel:
    return jax.vmap(task.penalty.free_count)(models.coef, path)


def _trace(task: Task, path: PerModel, models: Models) -> PerModel:
    """tr ∂ŷ/∂y."""
    penalty = task.penalty
    if task.is_squared and penalty.has_faces:
        return effective_df(task.problem, penalty, path, models.coef)

    def trace(_: None, model: tuple[Scalar, PerColumn, Array]) -> tuple[None, Scalar]:
        lam, coef, offset = model
        problem, local = curved(task, coef, offset), penalty
        if isinstance(penalty, Bridge):
            problem, local = problem.scaled(coef != 0), ElasticNet(0.0, penalty.curvature(coef))
        return None, effective_df(problem, local, lam[None], coef[None])[0]

    return loops.scan(trace, None, (path, models.coef, models.offset))[1]


def _with_loss(
    solution: Solution, task: Task, path: PerModel, models: Models, center: Number, tol: Number
) -> Solution:
    """Adds the intercept, the errors, and the verdict of the rows, which these losses have."""
    smooth, (problem, loss, penalty, intercept, may_be_free) = task.smooth, task
    judge, null = audit_smooth, models.null_offset
    if isinstance(loss, Quantile):
        offset = null_slopes(problem, loss, intercept)[0]
        judge, null = audit_kinked, smooth.mean_loss(smooth.level(offset))
    assert null is not None
    assert solution.gap is not None
    verdict = judge(smooth, penalty, path, models, null, penalty.convex_here, may_be_free, tol)

    def errors(model: tuple[PerColumn, Array]) -> tuple[Scalar, Scalar]:
        prediction = smooth.predict(*model)
        return smooth.mean_loss(prediction), smooth.mean_square(prediction)

    mean_loss, mean_square = map_batch(errors, (models.coef, models.offset))
    return solution._replace(
        solved=solution.solved & (verdict.excess <= tol),
        gap=jnp.maximum(solution.gap, verdict.excess),
        doubtful=verdict.doubtful,
        unbounded=verdict.unbounded,
        offset=models.offset.reshape(solution.coef[:, 0].shape) + center,
        mean_square=mean_square,
        valid=solution.valid & ~jnp.isnan(mean_loss),
        details={"loss": mean_loss},
    )
