"""Adds the homotopy to the solvers of the lasso and the elastic net, and chooses among them."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import loops
from jaxreg.core.arguments import Argument
from jaxreg.core.batching import is_eager
from jaxreg.core.data import Data
from jaxreg.core.kernels import in_turn
from jaxreg.core.limits import check_gram
from jaxreg.core.method import Method, Solution
from jaxreg.core.problem import GramProblem, Problem, RowProblem
from jaxreg.core.program import tolerance
from jaxreg.core.strategy import on_accelerator
from jaxreg.methods import sparse
from jaxreg.methods.sparse import SparseFamily
from jaxreg.penalties.elastic_net import ElasticNet
from jaxreg.solvers.homotopy import dense, orthogonal, wide
from jaxreg.solvers.homotopy.certificate import path_gaps
from jaxreg.solvers.homotopy.paths import suits_gram
from jaxreg.solvers.homotopy.pivots import Terms
from jaxreg.solvers.implicit import with_derivative
from jaxreg.solvers.path import Solved, polish_path
from jaxreg.solvers.rounds import Settings

SOLVERS = (*sparse.SOLVERS, "homotopy")

# A homotopy's work grows with the square of the most variables that can be active.
_PATH_ACTIVE_LIMIT = 3000
_SINGLE_ACTIVE_LIMIT = 128
_SINGLE_GRAM_LIMIT = 1024
_LARGE_ELEMENTS = 1_000_000
_LARGE_ACTIVE_LIMIT = 256
_MIN_PATH_LENGTH = 4
_STEPS_PER_VARIABLE = 50


@dataclasses.dataclass(frozen=True)
class ExactFamily(SparseFamily):
    """A family whose `pose` gives an `ElasticNet`.

    Attributes:
        linear: Whether the path is piecewise linear, as the lasso's is. If not, each λ needs a
            homotopy of its own.
    """

    linear: bool = True

    def method(self, name: str, arguments: Sequence[Argument] = (), **changes: Any) -> Method:
        hooks = {"check": self._check, "uses_gram": self._uses_gram, "retry": {"polish": True}}
        hooks["careful"] = {"careful": True}
        return super().method(name, arguments, **(hooks | changes))

    def solve(
        self,
        problem: Problem,
        path: Array,
        *,
        tol: Any = None,
        max_iter: Any = None,
        init: Array | None = None,
        solver: str = "auto",
        polish: bool | None = None,
        careful: bool = False,
        **arguments: Any,
    ) -> Solution:
        """The models at each λ of `path`.

        With `polish`, coordinate descent takes over the models that the homotopy leaves above the
        tolerance. It triples the time to compile, so by default it is left out where the soak
        shows no need: a plain float64 problem on its whole Gram matrix. `careful` follows the path
        on the rows of `problem`, with no cross-products.
        """
        if careful:
            return self._solve_carefully(problem, path, tol, max_iter, arguments)
        p = len(problem.diagonal)
        rows = p if isinstance(problem, GramProblem) else len(problem.X)
        if self._choose(solver, rows, p, len(path), init) != "homotopy":
            options = {"tol": tol, "max_iter": max_iter, "init": init, "solver": solver}
            return super().solve(problem, path, **options, **arguments)

        posed = self.pose(problem.as_gram() if self._on_gram(rows, p) else problem, **arguments)
        problem, penalty = posed.problem, posed.penalty
        assert isinstance(penalty, ElasticNet)
        limit = _most_knots(rows, p, max_iter)
        trace = _lasso_path if self.linear else _elastic_net_path
        coef, steps, gap, mean_square = trace(*lax.stop_gradient((problem, penalty, path)), limit)
        solved = Solved(coef, gap <= tolerance(tol, gap), steps, gap)
        if polish is None:
            plain = all(arguments.get(name) is None for name in ("lower", "upper"))
            polish = not (plain and isinstance(problem, GramProblem) and path.dtype == jnp.float64)
        if polish:
            settings = Settings(tol, max_iter)
            solved, mean_square = _polished(problem, penalty, path, solved, mean_square, settings)
        coef = with_derivative(problem, penalty, path, solved.coef)
        if mean_square is not None:
            mean_square = _known_mean_square(mean_square, problem, coef)
        return self.solution(posed, path, solved._replace(coef=coef), tol, mean_square)

    def _solve_carefully(
        self, problem: Problem, path: Array, tol: Any, max_iter: Any, arguments: Mapping[str, Any]
    ) -> Solution:
        posed = self.pose(problem, **arguments)
        rows, penalty = posed.problem, posed.penalty
        assert isinstance(rows, RowProblem)
        assert isinstance(penalty, ElasticNet)
        terms, limit = (
            _terms(penalty, rows.diagonal),
            _most_knots(len(rows.X), rows.X.shape[1], max_iter),
        )
        rows = rows.reduced()

        def at_one(lam: Array) -> Any:
            ridge = lam * penalty.factor * (1 - penalty.l1_ratio) * (rows.diagonal > 0)
            found = orthogonal.at_grid(_with_ridge_rows(rows, ridge), terms, lam[None], limit)
            return found.coef[0], found.steps[0], found.finished

        if self.linear:
            coef, _, steps, _, finished, *_ = orthogonal.at_grid(rows, terms, path, limit)
        else:
            coef, steps, finished = loops.map_batch(at_one, path)
        # Large coefficients swamp the usual gap with round-off, so the audit's bound stands in.
        balanced = finished & orthogonal.is_balanced(rows, penalty, path, coef)
        solved = Solved(coef, balanced, steps, jnp.where(balanced, 0, jnp.inf))
        return self.solution(posed, path, solved, tol)._replace(doubtful=True)

    def _choose(self, solver: str, rows: int, p: int, length: int, init: Any) -> str:
        if solver != "auto":
            return solver
        if self.linear and length >= _MIN_PATH_LENGTH:
            exact = min(rows, p) <= _PATH_ACTIVE_LIMIT
        elif self.linear:
            on_small_gram = suits_gram(rows, p) and p <= _SINGLE_GRAM_LIMIT
            # On a large X, descent's own copy of it costs more than a few knots do.
            large = not suits_gram(rows, p) and rows * p >= _LARGE_ELEMENTS
            most_rows = _LARGE_ACTIVE_LIMIT if large else _SINGLE_ACTIVE_LIMIT
            exact = init is None and (on_small_gram or rows <= most_rows)
        else:
            exact = init is None and length == 1 and p <= _SINGLE_ACTIVE_LIMIT
        if exact:
            return "homotopy"
        return "prox" if on_accelerator() else "cd"

    def _on_gram(self, rows: int, p: int) -> bool:
        return suits_gram(rows, p) or not self.linear

    def _uses_gram(self, rows: int, p: int, solver: str, careful: bool = False, **_: Any) -> bool:
        if careful:
            return False
        return self._on_gram(rows, p) if solver == "homotopy" else sparse.uses_gram(rows, p)

    def _check(
        self, data: Data, names: Any, path: Any, arguments: Mapping[str, Any], static: Any
    ) -> None:
        sparse.check_options(data, names, path, arguments, static, SOLVERS)
        (rows, p), length = data.X.shape, sparse.GRID_LENGTH if path is None else path.size
        static["solver"] = self._choose(static["solver"], rows, p, length, arguments.get("init"))
        if static["solver"] == "homotopy":
            check_gram(p if self._on_gram(rows, p) else rows, 'Use solver="cd".')
        # An eager call can look at the result first, and compile the polish only if it is needed.
        static["polish"] = static["solver"] != "homotopy" or (False if is_eager() else None)


def _most_knots(rows: int, p: int, max_iter: Any) -> Array:
    limit = _STEPS_PER_VARIABLE * (min(rows, p) + 10) if max_iter is None else max_iter
    return jnp.minimum(limit, 1e9).astype(jnp.int32)


def _with_ridge_rows(rows: RowProblem, ridge: Array) -> RowProblem:
    """Reduced rows with a further one for each column, which adds `ridge` to its diagonal."""
    extra = (0, len(ridge))
    return rows._replace(
        X=jnp.concatenate([rows.X, jnp.diag(jnp.sqrt(ridge))]),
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
    if penalty.lower is None and penalty.upper is None:
        return Terms(weight)
    return Terms(weight, *(bound + jnp.zeros_like(like) for bound in penalty.limits()))


def _lasso_path(
    problem: Problem, penalty: ElasticNet, lams: Array, limit: Array
) -> tuple[Array, Array, Array, Array | None]:
    """Coefficients, steps, gaps and, if it came for nothing, RSS / n."""
    terms = _terms(penalty, problem.diagonal)
    if isinstance(problem, GramProblem):
        found = dense.at_grid(problem, terms, lams, limit)
        return found.coef, found.steps, path_gaps(problem, penalty, lams, found.coef), None

    found = wide.at_grid(problem, terms, lams, limit)
    assert found.gap is not None
    return found.coef, found.steps, found.gap, found.mean_square


def _elastic_net_path(
    problem: Problem, penalty: ElasticNet, lams: Array, limit: Array
) -> tuple[Array, Array, Array, None]:
    """At one λ, the elastic net is a lasso whose Gram matrix has a larger diagonal."""
    plain, terms = problem.as_gram(), _terms(penalty, problem.diagonal)

    def solve(lam: Array) -> tuple[Array, Array]:
        ridge = jnp.where(plain.diagonal > 0, lam * penalty.factor * (1 - penalty.l1_ratio), 0)
        ridged = plain._replace(gram=plain.gram + jnp.diag(ridge), diagonal=plain.diagonal + ridge)
        found = dense.at_grid(ridged, terms, lam[None], limit)
        return found.coef[0], found.steps[0]

    coef, steps = loops.map_batch(solve, lams)
    return coef, steps, path_gaps(problem, penalty, lams, coef), None


@jax.custom_jvp
def _known_mean_square(value: Array, problem: Problem, coef: Array) -> Array:
    """`problem.mean_square(coef)`, which is `value`, without its pass over X."""
    return value


@_known_mean_square.defjvp
def _known_mean_square_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return jax.jvp(lambda problem, coef: problem.mean_square(coef), primals[1:], tangents[1:])
