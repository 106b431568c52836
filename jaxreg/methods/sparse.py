"""What the sparse penalties share: their options, their default grid and their solution."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.core import loops
from jaxreg.core.arguments import LAM, Argument, check_choice
from jaxreg.core.data import Data
from jaxreg.core.limits import MAX_GRAM_COLUMNS
from jaxreg.core.method import Method, Solution
from jaxreg.core.problem import GramProblem, Problem, RowProblem
from jaxreg.core.program import tolerance
from jaxreg.methods.unpenalized import with_orthonormal_fallback
from jaxreg.penalties.base import PiecewiseSmooth
from jaxreg.solvers.audit import audit_path, is_curved_after_all, is_doubtful
from jaxreg.solvers.freedom import effective_df
from jaxreg.solvers.path import Solved, solve_path
from jaxreg.solvers.quadratic import correlation_noise, flat_correlation
from jaxreg.solvers.rounds import Settings

GRID_LENGTH = 100
PENALTY_FACTOR = Argument("penalty_factor", 0, ends="[]", shape="columns")
TOL = Argument("tol", 0, ends="()")
MAX_ITER = Argument("max_iter", 1, whole=True)
INIT = Argument("init", ends="()", shape="model")
SPARSE_ARGUMENTS = (PENALTY_FACTOR, TOL, MAX_ITER, INIT)
SOLVERS = ("auto", "cd", "prox")

_ALWAYS_GRAM_COLUMNS = 1024
_SOLVER_OPTIONS = frozenset({"tol", "max_iter", "init", "solver", "polish", "careful"})


def _unchanged(coef: Array) -> Array:
    return coef


class Posed(NamedTuple):
    """A method's problem as the solvers take it.

    Attributes:
        may_be_free: Whether some column might be unpenalised.
        to_solver: Takes one model's coefficients to the solver's flat vector.
        from_solver: The reverse, for a path.
    """

    problem: Problem
    penalty: PiecewiseSmooth
    may_be_free: bool
    to_solver: Callable[[Array], Array] = _unchanged
    from_solver: Callable[[Array], Array] = _unchanged


@dataclasses.dataclass(frozen=True)
class SparseFamily:
    """Least squares with one kind of sparse penalty.

    Attributes:
        pose: `(problem, penalty_factor=None, **arguments) -> Posed`.
        shrinks_df: Whether the degrees of freedom are a trace, and not the count of free
            coefficients.
        joint: Whether the penalty joins the outputs.
    """

    pose: Callable[..., Posed]
    shrinks_df: bool = False
    joint: bool = False

    def method(self, name: str, arguments: Sequence[Argument] = (), **changes: Any) -> Method:
        """The `Method` that takes the shared options and these further `arguments`."""
        method = Method(
            name,
            LAM,
            self.solve,
            self.default_path,
            (*SPARSE_ARGUMENTS, *arguments),
            uses_gram=uses_gram,
            check=check_options,
            joint=self.joint,
            differentiable=True,
            audit=self.audit,
            second_look=is_curved_after_all,
            remedy="Raise max_iter or tol, or use float64.",
        )
        method = dataclasses.replace(method, **changes)
        return method if method.careful else with_orthonormal_fallback(method)

    def solve(
        self,
        problem: Problem,
        path: Array,
        *,
        tol: Any = None,
        max_iter: Any = None,
        init: Array | None = None,
        solver: str = "auto",
        **arguments: Any,
    ) -> Solution:
        """The models at each λ of `path`."""
        posed, start = self.pose(problem, **arguments), None
        if init is not None:
            start = posed.to_solver(starting_point(problem, init))
            # At λ = 0 the prox only enforces the bounds.
            start = posed.penalty.prox(start, 0 * path[0], jnp.ones_like(path[0]))
        settings = Settings(tol, max_iter, solver)
        solved = solve_path(posed.problem, posed.penalty, path, start, settings)
        return self.solution(posed, path, solved, tol)

    def solution(
        self, posed: Posed, path: Array, solved: Solved, tol: Any, mean_square: Array | None = None
    ) -> Solution:
        """What `Method` needs of a solved path."""
        problem, penalty = posed.problem, posed.penalty
        if self.shrinks_df:
            df = effective_df(problem, penalty, path, solved.coef)
        else:
            df = (jax.vmap(penalty.face)(solved.coef, path).free & (solved.coef != 0)).sum(1)
        gap = solved.gap if penalty.convex else jnp.nan
        solution = Solution(posed.from_solver(solved.coef), df, solved.solved, solved.n_iter, gap)
        violation = 0 if penalty.convex else solved.gap
        return with_doubts(solution, posed, path, solved.coef, tol, violation, mean_square)

    def audit(self, rows: RowProblem, path: Array, coef: Array, **options: Any) -> Array:
        """What round-off may have hidden from `solve`."""
        posed = self.pose(rows, **of_penalty(options))
        return audit_rows(posed, path, coef, posed.penalty.convex, options.get("tol"))

    def default_path(self, problem: Problem, **options: Any) -> Array:
        """The geometric grid down from λ_max, which does not depend on how it is solved."""

        def top(problem: Problem) -> Array:
            return lam_max(self.pose(problem, **of_penalty(options)))

        largest = top(problem) if self.joint else largest_over_outputs(top, problem)
        return default_grid(problem, largest)


def of_penalty(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that pose the problem, without those that say how to solve it."""
    return {name: value for name, value in options.items() if name not in _SOLVER_OPTIONS}


def with_doubts(
    solution: Solution,
    posed: Posed,
    path: Array,
    coef: Array,
    tol: Any,
    violation: Any = 0,
    mean_square: Array | None = None,
) -> Solution:
    """`solution`, marked for the audit that the solver's `coef` needs. See `is_doubtful`."""
    problem = posed.problem
    if mean_square is None and isinstance(problem, RowProblem):
        shaped = coef.reshape(len(coef), *problem.yy.shape, -1)
        mean_square = problem.mean_square(jnp.moveaxis(shaped, -1, 1))
    doubtful = is_doubtful(
        problem,
        posed.penalty,
        path,
        coef,
        tolerance(tol, path),
        may_be_free=posed.may_be_free,
        violation=violation,
        mean_square=mean_square,
    )
    return solution._replace(doubtful=doubtful, evidence=coef, mean_square=mean_square)


def audit_rows(posed: Posed, path: Array, coef: Array, convex: Any, tol: Any) -> Array:
    """`audit_path` for a problem that was posed on rows."""
    assert isinstance(posed.problem, RowProblem)
    return audit_path(posed.problem, posed.penalty, path, coef, convex, tol, posed.may_be_free)


def largest_over_outputs(function: Callable[[Problem], Array], problem: Problem) -> Array:
    """The largest value of `function` on any one output alone."""
    if problem.yy.ndim == 0:
        return function(problem)
    return loops.map_batch(lambda k: function(problem.output(k)), jnp.arange(len(problem.yy))).max()


def lam_max(posed: Posed) -> Array:
    """The least λ at which every penalised coefficient is zero."""
    problem, penalty = posed.problem, posed.penalty
    correlation = problem.xy.T.ravel()
    coef = jnp.zeros_like(correlation)
    if posed.may_be_free:
        free = penalty.unpenalized(coef)[: len(problem.diagonal)]
        null, zero = scale_columns(problem, free.astype(coef.dtype)), jnp.zeros(1, coef.dtype)
        coef = solve_path(null, penalty, zero, None, Settings(coarse=True)).coef[0]
        correlation = flat_correlation(problem, coef)
    noise = correlation_noise(jnp.tile(problem.diagonal, problem.yy.size), problem.yy.sum(), coef)
    return penalty.lam_max(jnp.where(jnp.abs(correlation) > noise, correlation, 0))


def default_grid(problem: Problem, top: Array) -> Array:
    """Geometric values from `top` to 1e-4 of it, or 1e-2 when p > n. A `top` of 0 becomes 1."""
    depth = jnp.where(len(problem.diagonal) > problem.row_count, 1e-2, 1e-4).astype(top.dtype)
    return jnp.where(top > 0, top, 1) * depth ** jnp.linspace(0, 1, GRID_LENGTH, dtype=top.dtype)


def uses_gram(rows: int, p: int, **static: Any) -> bool:
    """Whether the Gram matrix repays its cost. It is never larger than X."""
    return rows >= (p if p <= _ALWAYS_GRAM_COLUMNS else 4 * p) and p <= MAX_GRAM_COLUMNS


def scale_columns(problem: Problem, factor: Array) -> Problem:
    """The problem with each column multiplied by its `factor`."""
    diagonal = problem.diagonal * factor**2
    if isinstance(problem, GramProblem):
        gram, xy = problem.gram * factor * factor[:, None], (problem.xy.T * factor).T
        return problem._replace(gram=gram, xy=xy, diagonal=diagonal)
    return problem._replace(X=problem.X * factor, diagonal=diagonal)


def without_excluded(problem: Problem, penalty_factor: Array | None) -> tuple[Problem, Any]:
    """The problem with zeros for the columns of infinite factor, and factors that are finite."""
    if penalty_factor is None:
        return problem, 1.0
    kept = jnp.broadcast_to(jnp.isfinite(penalty_factor), problem.diagonal.shape)
    factor = jnp.where(kept, penalty_factor, 1)
    return scale_columns(problem, kept.astype(factor.dtype)), factor


def starting_point(problem: Problem, init: Array) -> Array:
    """`init` on the problem's scale, shaped like its coefficients."""
    starts = init.reshape(len(init), -1).T * problem.scale
    if problem.yy.ndim:
        return jnp.broadcast_to(starts.T, (len(init), len(problem.yy)))
    # Outputs are solved one at a time, and each takes the column of `init` that fits it best.
    return starts[jnp.argmin(problem.mean_square(starts))] if len(starts) > 1 else starts[0]


def check_options(
    data: Data,
    names: Sequence[str] | None,
    path: Any,
    arguments: Mapping[str, Any],
    static: Mapping[str, Any],
    solvers: Sequence[str] = SOLVERS,
) -> None:
    """Raises for an unknown solver, or an `init` of the wrong shape."""
    check_choice("solver", static.get("solver", "auto"), solvers)
    init, p = arguments.get("init"), data.X.shape[1]
    if init is not None and init.shape not in ((p,), (p, *data.y.shape[1:])):
        raise ValueError(
            f"init must be the coefficients of one model, of shape {(p, *data.y.shape[1:])}, "
            f"but has shape {init.shape}."
        )
