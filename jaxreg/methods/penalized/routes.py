"""The solvers of a penalised fit, and the choice among them."""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.inputs import check_choice
from jaxreg.losses import Hinge, Kinked, Likelihood, Loss, Squared, SquaredOverOutputs, is_coupled
from jaxreg.penalties import (
    ElasticNet,
    GroupLasso,
    Lasso,
    Penalty,
    PiecewiseSmooth,
    Regularizer,
    Ridge,
)
from jaxreg.runtime import MAX_GRAM_COLUMNS, check_gram
from jaxreg.shapes import PerColumn, PerModel
from jaxreg.solvers.descent.path import solve_path
from jaxreg.solvers.descent.working_set import Settings
from jaxreg.solvers.glm.coupled import smooth_of
from jaxreg.solvers.glm.members import Members, working_size
from jaxreg.solvers.glm.multipliers import kinked_path
from jaxreg.solvers.glm.path import working_set_path
from jaxreg.solvers.glm.proximal_newton import polished, smooth_path, with_derivatives
from jaxreg.solvers.glm.smooth import Smooth
from jaxreg.solvers.homotopy.elastic_net import exact_path
from jaxreg.solvers.homotopy.paths import suits_gram
from jaxreg.solvers.matrix_free.hessian import ByProducts
from jaxreg.solvers.matrix_free.screening import Screened
from jaxreg.solvers.models import Models
from jaxreg.solvers.screened import screened_path, slots_for
from jaxreg.solvers.simplex.programs import (
    QuantileProgram,
    check_program_size,
    quantile_path,
    quantile_program,
)

SOLVERS = ("auto", "cd", "prox")
_ALWAYS_GRAM_COLUMNS = 1024
# A homotopy's work grows with the square of the most variables that can be active.
_PATH_ACTIVE_LIMIT = 3000
_SINGLE_ACTIVE_LIMIT = 128
_SINGLE_GRAM_LIMIT = 1024
_LARGE_ELEMENTS = 1_000_000
_LARGE_ACTIVE_LIMIT = 256
_MIN_PATH_LENGTH = 4
# Beyond these, the support of a wide problem's path often outgrows `slots_for`.
_LEAST_SCREENED_RATIO, _LARGEST_SCREENED_GROUP = 0.1, 6
_LEAST_SCREENED_LENGTH = 16
_LEAST_CONTINUED_COLUMNS = 1000
# Every group is filled up to the largest.
_MOST_UNEVEN = 3
# Newton's method takes a coupled loss through the Gram matrix of all its coefficients.
_MOST_COUPLED = 4096


class Route(enum.Enum):
    """Which solver takes a loss and a penalty."""

    HOMOTOPY = enum.auto()
    DESCENT = enum.auto()
    QUASI_NEWTON = enum.auto()
    PRODUCTS = enum.auto()
    NEWTON = enum.auto()
    MULTIPLIERS = enum.auto()
    SIMPLEX = enum.auto()


class Task(NamedTuple):
    """A posed problem with its loss. For least squares y is centred, and `intercept` is unused."""

    problem: Any
    loss: Loss
    penalty: Penalty
    intercept: bool
    may_be_free: bool
    base: Array | None = None

    @property
    def is_squared(self) -> bool:
        """Whether the loss is least squares."""
        return isinstance(self.loss, Squared)

    @property
    def smooth(self) -> Smooth:
        """The mean loss."""
        if self.is_squared:
            loss = SquaredOverOutputs() if self.problem.y.ndim > 1 else self.loss
            return smooth_of(self.problem, loss, False)
        return smooth_of(self.problem, self.loss, self.intercept, self.base)

    @property
    def program(self) -> QuantileProgram:
        """The linear program of a kinked loss with the lasso."""
        assert isinstance(self.loss, Kinked)
        assert isinstance(self.penalty, ElasticNet)
        return quantile_program(self.problem, self.loss, self.penalty.factor, self.intercept)  # type: ignore[arg-type]


def suits_products(loss: Loss, penalty: Regularizer, solver: str = "auto") -> bool:
    """Whether `Route.PRODUCTS` can take these."""
    return penalty.has_faces and solver != "homotopy" and not isinstance(loss, Kinked | Hinge)


def general_route(loss: Loss, by_products: bool = False) -> Route:
    """The solver that takes this loss with any penalty that the design allows."""
    if by_products:
        return Route.PRODUCTS
    if isinstance(loss, Squared):
        return Route.DESCENT
    return Route.MULTIPLIERS if isinstance(loss, Kinked | Hinge) else Route.NEWTON


def choose_route(
    loss: Loss,
    penalty: Regularizer,
    shape: Sequence[int],
    length: int,
    solver: str,
    warm: bool,
    by_products: bool = False,
) -> Route:
    """The fastest solver for `length` values of λ, or the one that `solver` asks for."""
    has_knots = isinstance(loss, Squared) and isinstance(penalty, ElasticNet)
    check_choice("solver", solver, (*SOLVERS, "homotopy") if has_knots else SOLVERS)
    linear, (rows, p, *outputs) = isinstance(penalty, Lasso), shape
    if by_products:
        return Route.PRODUCTS
    if isinstance(loss, Kinked | Hinge) and isinstance(penalty, Lasso) and solver == "auto":
        if not penalty.bounded:
            alternative = 'Use loss="huber" or "squared_hinge", or fewer rows or columns.'
            check_program_size(
                f"The {type(loss).__name__.lower()} loss", min(rows, p), rows, alternative
            )
            return Route.SIMPLEX
    elif isinstance(loss, Likelihood) and penalty.has_faces and solver == "auto":
        slots = working_size(rows, p, outputs[0] if loss.couples_outputs else 1, curved=True)
        if slots == p or not isinstance(penalty, Ridge):
            return Route.QUASI_NEWTON
    elif solver == "homotopy" or (
        has_knots and solver == "auto" and _suits_homotopy(linear, rows, p, length, warm)
    ):
        check_gram(p if uses_gram(rows, p, Route.HOMOTOPY, linear) else rows, 'Use solver="cd".')
        return Route.HOMOTOPY
    return general_route(loss)


def suits_screening(penalty: Regularizer, shape: Sequence[int], length: int) -> bool:
    """Whether a least-squares path is long and wide, and its support likely to stay small."""
    rows, p, *outputs = shape
    if isinstance(penalty, ElasticNet):
        sparse = np.all(np.asarray(penalty.l1_ratio) >= _LEAST_SCREENED_RATIO)
    elif isinstance(penalty, GroupLasso) and penalty.groups is not None and not penalty.multitask:
        sparse = np.max(np.asarray(penalty.groups.sizes)) <= _LARGEST_SCREENED_GROUP
    else:
        return False
    wide = p >= 3 * slots_for(rows, not isinstance(penalty, Lasso))
    return bool(sparse) and wide and length >= _LEAST_SCREENED_LENGTH and not outputs


def block_width(penalty: Regularizer, shape: Sequence[int], length: int) -> int:
    """The columns in each block, if continuation suits this least-squares path, and otherwise 0."""
    rows, p, *outputs = shape
    if outputs or length < _LEAST_SCREENED_LENGTH or p < max(_LEAST_CONTINUED_COLUMNS, 2 * rows):
        return 0
    if isinstance(penalty, GroupLasso) and penalty.groups is not None and not penalty.multitask:
        sizes = np.asarray(penalty.groups.sizes)
        even = sizes.max() <= min(_MOST_UNEVEN * sizes.mean(), rows // 2)
        return int(sizes.max()) if even and not np.any(penalty.l1_ratio) else 0
    if isinstance(penalty, ElasticNet) and not penalty.bounded:
        return int(penalty.curved and np.all(np.asarray(penalty.l1_ratio) >= _LEAST_SCREENED_RATIO))
    return 0


def uses_gram(rows: int, p: int, route: Route, linear: bool) -> bool:
    """Whether the Gram matrix repays its cost. For descent it is never larger than X."""
    if route is Route.PRODUCTS:
        return False
    if route is Route.HOMOTOPY:
        return suits_gram(rows, p) or not linear
    return rows >= (p if p <= _ALWAYS_GRAM_COLUMNS else 4 * p) and p <= MAX_GRAM_COLUMNS


def follow_route(
    route: Route,
    task: Task,
    path: PerModel,
    start: PerColumn | None,
    settings: Settings,
    polish: bool | None = None,
) -> Models:
    """The solution at each λ of `path`."""
    problem, loss, penalty, intercept, *_ = task
    if route is Route.HOMOTOPY:
        assert isinstance(penalty, ElasticNet)
        return exact_path(problem, penalty, path, settings._replace(solver="auto"), polish)
    if route is Route.DESCENT and polish is False:
        assert isinstance(penalty, PiecewiseSmooth)
        return screened_path(problem, penalty, path, settings)
    if route is Route.DESCENT:
        coef, _, n_iter, gap = solve_path(problem, penalty, path, start, settings)
        return Models(coef, jnp.zeros_like(path), gap, n_iter)
    if route is Route.SIMPLEX:
        return quantile_path(task.program, path, settings.max_iter)
    if isinstance(loss, Kinked):
        return kinked_path(problem, loss, intercept, penalty, path, start, settings)
    if route is Route.PRODUCTS:
        assert isinstance(penalty, PiecewiseSmooth)
        models = working_set_path(task.smooth, penalty, path, start, settings, Screened.of)
        return with_derivatives(task.smooth, penalty, path, models, ByProducts)
    if route is Route.NEWTON:
        models = smooth_path(task.smooth, penalty, path, start, settings)
    else:
        assert isinstance(penalty, PiecewiseSmooth)
        models = working_set_path(task.smooth, penalty, path, start, settings, Members.of)
        (rows, p), outputs = problem.design.shape, task.smooth.no_offset.size
        may_outgrow = polish is None and working_size(rows, p, outputs, penalty.curved) < p
        if (polish or may_outgrow) and not (is_coupled(loss) and outputs * p > _MOST_COUPLED):
            models = polished(task.smooth, penalty, path, models, settings)
    return with_derivatives(task.smooth, penalty, path, models)


def _suits_homotopy(linear: bool, rows: int, p: int, length: int, warm: bool) -> bool:
    if not linear:
        return not warm and length == 1 and p <= _SINGLE_ACTIVE_LIMIT
    if length >= _MIN_PATH_LENGTH:
        return min(rows, p) <= _PATH_ACTIVE_LIMIT
    on_small_gram = suits_gram(rows, p) and p <= _SINGLE_GRAM_LIMIT
    # On a large X, descent's own copy of it costs more than a few knots do.
    large = not suits_gram(rows, p) and rows * p >= _LARGE_ELEMENTS
    most_rows = _LARGE_ACTIVE_LIMIT if large else _SINGLE_ACTIVE_LIMIT
    return not warm and (on_small_gram or rows <= most_rows)
