"""The compiled half of the driver: pose a loss and a penalty, solve, and judge the result."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import Problem, RowProblem, Solution, largest_over_outputs
from jaxreg.inputs import with_fields
from jaxreg.linalg import safe_sqrt, tolerance, weighted_quantile
from jaxreg.losses import (
    Cox,
    Hinge,
    Kinked,
    Likelihood,
    Loss,
    Margins,
    Multinomial,
    Poisson,
    Squared,
    is_coupled,
    keeps_to_rows,
    usable,
)
from jaxreg.methods.penalized.grid import curved, default_grid, lam_max
from jaxreg.methods.penalized.routes import Route, Task, follow_route, general_route, uses_gram
from jaxreg.penalties import (
    RIDGE_GRID_RATIO,
    Bridge,
    ElasticNet,
    Lasso,
    PiecewiseSmooth,
    Posed,
    Regularizer,
    Ridge,
    is_prox_of_value,
    without_excluded,
)
from jaxreg.runtime import known, loops, map_batch, map_models, missing
from jaxreg.shapes import Coefs, Flag, Number, PerColumn, PerModel, PyTree, Scalar
from jaxreg.solvers.audit import audit_path, with_doubts
from jaxreg.solvers.descent.working_set import Settings
from jaxreg.solvers.effective_df import effective_df
from jaxreg.solvers.glm.audit import Verdict, audit_kinked, audit_smooth
from jaxreg.solvers.glm.multipliers import null_slopes
from jaxreg.solvers.glm.proximal_newton import null_fit
from jaxreg.solvers.glm.smooth import Smooth
from jaxreg.solvers.homotopy.elastic_net import careful_path
from jaxreg.solvers.matrix_free.freedom import degrees_of_freedom
from jaxreg.solvers.models import Models
from jaxreg.solvers.simplex.programs import quantile_lam_max


def solve(
    problem: Problem,
    path: PerModel,
    *,
    route: Route,
    solver: str,
    tol: Scalar | None,
    max_iter: Scalar | None,
    init: Array | None,
    polish: bool | None,
    width: int = 0,
    careful: bool = False,
    **options: Any,
) -> Solution:
    """The models at each λ of `path`. `careful` follows a homotopy with no cross-products."""
    penalty, start = options["penalty"], None
    settings = Settings(tol, max_iter, solver, width=width)
    task, posed, center, valid, pilot, _ = set_out(problem, tol=tol, max_iter=max_iter, **options)
    shape, linear = problem.design.shape, isinstance(penalty, Lasso)
    if task.is_squared and penalty.reads_rows and not careful and uses_gram(*shape, route, linear):
        posed = posed._replace(problem=posed.problem.as_gram())
        task = task._replace(problem=posed.problem)
    if init is not None:
        start = posed.to_solver(_starting_point(_as_predicted(problem, task.loss), init))
        # At λ = 0 the prox only enforces the bounds.
        start = task.penalty.prox(start, 0 * path[0], jnp.ones_like(path[0]))
    if careful:
        assert isinstance(task.penalty, ElasticNet)
        models = careful_path(task.problem, task.penalty, path, settings)
    else:
        models = follow_route(route, task, path, start, settings, polish)
    if isinstance(task.loss, Multinomial):
        models = _symmetric(task, path, models)

    is_trace = penalty.df_is_trace and not is_joint(task.loss, penalty)
    is_trace &= not isinstance(task.loss, Kinked)
    if is_trace and route is Route.PRODUCTS:
        assert isinstance(task.penalty, PiecewiseSmooth)
        df, error = degrees_of_freedom(task.smooth, task.penalty, path, models.coef, models.offset)
        details = {"df_se": error}
    else:
        df, details = (_trace if is_trace else _count)(task, path, models), None
    solution = Solution(
        coef=posed.from_solver(models.coef),
        df=df,
        solved=models.gap <= tolerance(tol, path),
        n_iter=models.n_iter,
        gap=jnp.where(task.penalty.convex_here, lax.stop_gradient(models.gap), missing(path)),
        valid=valid,
        details=details,
    )
    if not task.is_squared or route is Route.PRODUCTS:
        solution = _with_loss(solution, task, path, models, tolerance(tol, path), polish)
        if task.is_squared:
            solution = solution._replace(details=details, doubtful=~solution.solved)
        else:
            offset = models.offset.reshape(solution.coef[:, 0].shape) + center
            solution = solution._replace(offset=offset)
        if pilot is None:
            return solution
        unbounded = solution.unbounded | pilot.unbounded
        return solution._replace(solved=solution.solved & pilot.solved, unbounded=unbounded)
    violation = 0 if task.penalty.convex and task.penalty.has_faces else models.gap
    solution = with_doubts(solution, posed, path, models.coef, tol, violation, models.mean_square)
    evidence = models.coef, posed.learnt
    return solution._replace(doubtful=solution.doubtful | careful, evidence=evidence)


class Setup(NamedTuple):
    """A `Task`, with what was subtracted from y, whether y was valid, and any pilot fit.

    `penalty` is the stated one, with what it took from that pilot.
    """

    task: Task
    posed: Posed
    center: Number
    valid: Flag
    pilot: Solution | None
    penalty: Regularizer


def set_out(
    problem: Problem,
    *,
    loss: Loss,
    penalty: Regularizer,
    fits_offset: bool,
    penalty_factor: Array | None,
    offset: Array | None,
    tol: Scalar | None = None,
    max_iter: Scalar | None = None,
    **_: object,
) -> Setup:
    """States the loss and the penalty as the solvers take them."""
    valid, pilot = _keeps_contract(problem, loss, penalty), None
    by_products = problem.design.by_products
    iterates = by_products or not isinstance(loss, Squared)
    if iterates and (lam := penalty.ridge_needed(problem)) is not None:
        kept = without_excluded(problem, penalty_factor)[0]
        given = {"loss": loss, "fits_offset": fits_offset, "offset": offset, "tol": tol}
        given |= {
            "penalty": Ridge(),
            "route": general_route(loss, by_products),
            "max_iter": max_iter,
        }
        given |= {"penalty_factor": None, "solver": "auto", "init": None, "polish": True}
        pilot = solve(kept, jnp.reshape(lam, 1), **given)  # type: ignore[arg-type]
        sizes = safe_sqrt((pilot.coef[0].reshape(len(kept.diagonal), -1) ** 2).sum(1))
        penalty = with_fields(penalty, {"pilot": sizes})
    problem, loss, base, center, usable_y = _bound(problem, loss, fits_offset, offset)
    posed = pose(problem, loss, penalty, penalty_factor)
    task = Task(posed.problem, loss, posed.penalty, fits_offset, posed.may_be_free, base)
    return Setup(task, posed, center, valid & usable_y, pilot, penalty)


def with_errors(solution: Solution, problem: Problem, **options: Any) -> Solution:
    """`solution` with the mean loss and the RSS of its own coefficients."""
    task, posed, center, *_ = set_out(problem, **options)
    assert solution.offset is not None
    offset = (solution.offset - center).reshape(len(solution.coef), *task.smooth.no_offset.shape)
    mean_loss, mean_square = _errors(
        (task.smooth, jax.vmap(posed.to_solver)(solution.coef), offset)
    )
    return solution._replace(mean_square=mean_square, details={"loss": mean_loss})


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


def default_path(problem: Problem, *, route: Route, columns: Scalar, **options: Any) -> PerModel:
    """The geometric grid down from λ_max."""
    loss, penalty = options["loss"], options["penalty"]
    deeper: Number = 1.0

    def top(problem: Problem) -> Scalar:
        task = set_out(problem, **options).task
        return quantile_lam_max(task.program, None) if route is Route.SIMPLEX else lam_max(task)

    if isinstance(penalty, ElasticNet) and penalty.curved and not isinstance(loss, Squared):
        # Near ridge the grid starts far higher, yet must end where the lasso's does.
        share = jnp.where(penalty.l1_ratio > 0, penalty.l1_ratio, RIDGE_GRID_RATIO)
        deeper = jnp.clip((100 * share) ** 3, share, 1)
    joint = is_joint(loss, penalty)
    highest = top(problem) if joint else largest_over_outputs(top, problem)
    return default_grid(problem, highest, columns, deeper)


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
    together = isinstance(loss, Multinomial) and loss.grouped
    return posed.for_outputs(problem.y.shape[1], together) if loss.couples_outputs else posed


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


def _bound(
    problem: Any, loss: Loss, intercept: bool, offset: Array | None
) -> tuple[Problem, Loss, Array | None, Number, Flag]:
    """The problem with a y that `loss` takes, and the loss tied to these rows.

    Then the offset that remains, what was subtracted from y, and whether y was valid.
    """
    if isinstance(loss, Squared):
        return problem, loss, None, 0, True
    (y, inside), center = usable(loss, problem.y), jnp.zeros_like(problem.n)
    valid = (inside | (problem.w == 0)).all()
    if isinstance(loss, Cox):
        valid &= (problem.w * y[:, -1]).any()
        loss = loss.on(y, problem.w, problem.row_count)
    if isinstance(loss, Poisson | Multinomial):
        loss = loss.tied_to(y)
    if isinstance(loss, Hinge):
        y, loss = 2 * y - 1, Margins(lax.stop_gradient(y))
    if loss.of_residual and not is_coupled(loss):
        y, offset = y if offset is None else y - offset, None
        if intercept:
            center = weighted_quantile(lax.stop_gradient(y), lax.stop_gradient(problem.w), 0.5)
    return problem._replace(y=y - center), loss, offset, center, valid


def _symmetric(task: Task, path: PerModel, models: Models) -> Models:
    """Shifts each column's coefficients as glmnet does, where the objective allows any shift."""
    penalty = task.penalty
    if not isinstance(penalty, PiecewiseSmooth) or getattr(penalty, "bounded", False):
        return models
    coef = models.coef.reshape(len(path), task.smooth.no_offset.size, -1)
    free = penalty.unpenalized(models.coef[0]).reshape(coef.shape[1:])[None]
    free |= (path == 0)[:, None, None]
    shift = jnp.zeros_like(coef)
    if isinstance(penalty, ElasticNet):
        ordered, last = jnp.sort(coef, 1), coef.shape[1] - 1
        middle = (ordered[:, last // 2] + ordered[:, last - last // 2])[:, None] / 2
        shift = jnp.where(penalty.l1_ratio == 1, middle, shift)
    shift = jnp.where(free, coef.mean(1, keepdims=True), shift)
    return models._replace(coef=(coef - shift).reshape(len(path), -1))


def _count(task: Task, path: PerModel, models: Models) -> PerModel:
    if task.problem.design.by_products:
        # A model at a time stays in the cache.
        return map_batch(lambda model: task.penalty.free_count(*model), (models.coef, path))
    return jax.vmap(task.penalty.free_count)(models.coef, path)


def _trace(task: Task, path: PerModel, models: Models) -> PerModel:
    """tr ∂ŷ/∂y."""
    if models.df is not None:
        return models.df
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
    solution: Solution, task: Task, path: PerModel, models: Models, tol: Number, polish: bool | None
) -> Solution:
    """Adds the intercept, the errors, and the verdict of the rows, which these losses have."""
    smooth, (problem, loss, penalty, intercept, may_be_free, _) = task.smooth, task
    judge, null = audit_smooth, models.null_offset
    if isinstance(loss, Kinked):
        offset = null_slopes(problem, loss, intercept)[0]
        judge, null = audit_kinked, smooth.mean_loss(smooth.level(offset))
    assert null is not None
    assert solution.gap is not None

    def audited() -> Verdict:
        return judge(smooth, penalty, path, models, null, penalty.convex_here, may_be_free, tol)

    no = jnp.zeros(len(path), bool)
    if models.doubtful is None or may_be_free or not penalty.convex:
        verdict = audited()
    elif polish is False:
        # The caller sees these unsolved, and only then compiles a fallback.
        verdict = Verdict(jnp.where(models.doubtful, jnp.inf, 0 * path), models.doubtful, no)
    else:
        clear = Verdict(jnp.zeros_like(path), no, no)
        verdict = loops.mend_if(models.doubtful.any(), audited, clear)
    one_class = isinstance(loss, Likelihood) and intercept and null_fit(smooth)[1]

    inputs = smooth, models.coef, models.offset
    errors: PyTree = models.mean_loss, models.mean_square
    mean_loss, mean_square = (
        _errors(inputs) if errors[0] is None else known(errors, _errors, inputs)
    )
    return solution._replace(
        solved=solution.solved & (verdict.excess <= tol),
        gap=jnp.maximum(solution.gap, verdict.excess),
        doubtful=verdict.doubtful,
        unbounded=verdict.unbounded | one_class,
        mean_square=mean_square,
        valid=solution.valid & ~jnp.isnan(mean_loss),
        details={**(solution.details or {}), "loss": mean_loss},
    )


def _errors(inputs: tuple[Smooth, Coefs, Array]) -> tuple[PerModel, PerModel]:
    """Each model's mean loss, and its RSS / n."""
    smooth, *models = inputs

    def errors(model: list[Array]) -> tuple[Scalar, Scalar]:
        prediction = smooth.predict(*model)
        return smooth.mean_loss(prediction), smooth.mean_square(prediction)

    return map_models(errors, models)
