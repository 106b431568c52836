"""The lasso and the elastic net at given λ, by the homotopy, with their gaps and derivatives."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import GramProblem, Problem, RowProblem
from jaxreg.designs import Dense, Gram
from jaxreg.linalg import tolerance
from jaxreg.penalties import ElasticNet
from jaxreg.runtime import in_turn, known, loops, map_models
from jaxreg.shapes import Coefs, PerColumn, PerModel, Scalar
from jaxreg.solvers.descent.path import Solved, polish_path
from jaxreg.solvers.descent.working_set import Settings
from jaxreg.solvers.homotopy import orthogonal, whole, wide
from jaxreg.solvers.homotopy.certificate import path_gaps
from jaxreg.solvers.homotopy.pivots import Terms
from jaxreg.solvers.implicit import with_derivative
from jaxreg.solvers.models import Models

_STEPS_PER_VARIABLE = 50


def exact_path(
    problem: Problem, penalty: ElasticNet, lams: PerModel, settings: Settings, polish: bool | None
) -> Models:
    """The models at `lams`. With a ridge term, `problem` must be a Gram matrix.

    With `polish`, descent takes over the models that the homotopy leaves above the tolerance. It
    triples the time to compile, so None leaves it out where the soak shows no need: a plain float64
    problem on its whole Gram matrix.
    """
    frozen = lax.stop_gradient((problem, penalty, lams))
    coef, steps, gap, mean_square = _follow(*frozen, _most_knots(problem, settings))
    solved = Solved(coef, gap <= tolerance(settings.tol, gap), steps, gap)
    if polish is None:
        polish = (
            penalty.bounded or not isinstance(problem, GramProblem) or lams.dtype != jnp.float64
        )
    if polish:
        solved, mean_square = _polished(problem, penalty, lams, solved, mean_square, settings)
    coef = with_derivative(problem, penalty, lams, solved.coef)
    if mean_square is not None:
        mean_square = known(mean_square, lambda pair: pair[0].mean_square(pair[1]), (problem, coef))
    return Models(coef, jnp.zeros_like(lams), solved.gap, solved.n_iter, mean_square=mean_square)


def careful_path(
    rows: RowProblem, penalty: ElasticNet, lams: PerModel, settings: Settings
) -> Models:
    """The same on the rows, with no cross-products. Its gap, 0 or infinite, needs an audit."""
    terms, limit, rows = _terms(penalty, rows.diagonal), _most_knots(rows, settings), rows.reduced()

    def at_one(lam: Scalar) -> tuple[PerColumn, Scalar, Scalar]:
        ridged = _with_ridge_rows(rows, _ridge(rows, penalty, lam))
        found = orthogonal.at_grid(ridged, terms, lam[None], limit)
        return found.coef[0], found.steps[0], found.finished

    if penalty.curved:
        coef, steps, finished = map_models(at_one, lams)
    else:
        coef, _, steps, _, finished, *_ = orthogonal.at_grid(rows, terms, lams, limit)
    # Large coefficients swamp the usual gap with round-off, so the audit's bound stands in.
    balanced = finished & orthogonal.is_balanced(rows, penalty, lams, coef)
    return Models(coef, jnp.zeros_like(lams), jnp.where(balanced, 0, jnp.inf), steps)


def _follow(
    problem: Problem, penalty: ElasticNet, lams: PerModel, limit: Scalar
) -> tuple[Coefs, PerModel, PerModel, PerModel | None]:
    """Coefficients, steps, gaps and, if it came for nothing, RSS / n."""
    terms = _terms(penalty, problem.diagonal)
    if isinstance(problem, RowProblem):
        found = wide.at_grid(problem, terms, lams, limit)
        assert found.gap is not None
        return found.coef, found.steps, found.gap, found.mean_square

    def at_one(lam: Scalar) -> tuple[PerColumn, Scalar]:
        """At one λ, the elastic net is a lasso whose Gram matrix has a larger diagonal."""
        ridge = _ridge(problem, penalty, lam)
        design, diagonal = Gram(problem.gram + jnp.diag(ridge)), problem.diagonal + ridge
        ridged = problem._replace(design=design, diagonal=diagonal)
        found = whole.at_grid(ridged, terms, lam[None], limit)
        return found.coef[0], found.steps[0]

    if penalty.curved:
        coef, steps = map_models(at_one, lams)
    else:
        coef, _, steps, *_ = whole.at_grid(problem, terms, lams, limit)
    return coef, steps, path_gaps(problem, penalty, lams, coef), None


def _ridge(problem: Problem, penalty: ElasticNet, lam: Scalar) -> PerColumn:
    return jnp.where(problem.diagonal > 0, penalty.curvature(problem.diagonal, lam), 0)


def _most_knots(problem: Problem, settings: Settings) -> Scalar:
    default = _STEPS_PER_VARIABLE * (min(problem.design.shape) + 10)
    limit = default if settings.max_iter is None else settings.max_iter
    return jnp.minimum(limit, 1e9).astype(jnp.int32)


def _with_ridge_rows(rows: RowProblem, ridge: Array) -> RowProblem:
    """Reduced rows with a further one for each column, which adds `ridge` to its diagonal."""
    extra = (0, len(ridge))
    return rows._replace(
        design=Dense(jnp.concatenate([rows.design.dense(), jnp.diag(jnp.sqrt(ridge))])),
        y=jnp.pad(rows.y, extra),
        w=jnp.pad(rows.w, extra, constant_values=1),
        diagonal=rows.diagonal + ridge,
    )


@in_turn
def _polished(
    problem: Problem,
    penalty: ElasticNet,
    lams: Array,
    found: Solved,
    mean_square: Array | None,
    settings: Settings,
) -> tuple[Solved, Array | None]:
    def mend() -> tuple[Solved, Array | None]:
        mended = polish_path(problem, penalty, lams, found.coef, settings)
        mended = mended._replace(n_iter=mended.n_iter + found.n_iter)
        best = jax.vmap(loops.select)(found.solved, found, mended)
        return best, None if mean_square is None else problem.mean_square(best.coef)

    return loops.cond(found.solved.all(), lambda: (found, mean_square), mend)


def _terms(penalty: ElasticNet, like: Array) -> Terms:
    weight = jnp.broadcast_to(penalty.factor * penalty.l1_ratio, like.shape).astype(like.dtype)
    if not penalty.bounded:
        return Terms(weight)
    return Terms(weight, *(bound + jnp.zeros_like(like) for bound in penalty.limits()))
