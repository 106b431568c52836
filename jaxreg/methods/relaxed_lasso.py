"""Meinshausen's relaxed lasso (ESL 3.8.5)."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxreg.core.arguments import Argument
from jaxreg.core.batching import map_over
from jaxreg.core.fit import Fit
from jaxreg.core.keywords import explains_keywords
from jaxreg.core.method import Solution
from jaxreg.core.problem import Problem, RowProblem
from jaxreg.methods.lasso import LASSO
from jaxreg.methods.sparse import scale_columns, with_doubts
from jaxreg.solvers.path import Solved, solve_path
from jaxreg.solvers.rounds import Settings


def _solve(
    problem: Problem,
    path: Array,
    *,
    phi: Array,
    penalty_factor: Array | None,
    **options: Any,
) -> Solution:
    first = LASSO.solve(problem, path, penalty_factor=penalty_factor, **options)
    # The second stage starts from the first, which a homotopy cannot.
    solver = "auto" if options["solver"] == "homotopy" else options["solver"]
    settings = Settings(options["tol"], options["max_iter"], solver)
    posed = LASSO.pose(problem, penalty_factor=penalty_factor)

    def relax(model: tuple[Array, Array]) -> Solved:
        lam, coef = model
        chosen = scale_columns(problem, (coef != 0).astype(coef.dtype))
        if not options.get("careful"):
            return solve_path(chosen, posed.penalty, phi * lam[None], coef, settings)
        found = LASSO.solve(chosen, phi * lam[None], penalty_factor=penalty_factor, **options)
        return Solved(found.coef, found.solved, found.n_iter, found.gap)

    second = map_over(relax, (path, first.coef))
    coef = second.coef[:, 0]
    solution = Solution(
        coef=coef,
        df=jnp.count_nonzero(coef, 1),
        solved=first.solved & second.solved[:, 0],
        n_iter=first.n_iter + second.n_iter[:, 0],
        gap=jnp.maximum(first.gap, second.gap[:, 0]),
    )
    # Only the columns that some model has take part in a second stage.
    used = scale_columns(posed.problem, first.coef.any(0).astype(coef.dtype))
    solution = with_doubts(solution, posed._replace(problem=used), phi * path, coef, options["tol"])
    doubtful = solution.doubtful | first.doubtful
    return solution._replace(doubtful=doubtful, evidence=(first.coef, coef))


def _audit(
    rows: RowProblem, path: Array, evidence: tuple[Array, Array], *, phi: Array, **options: Any
) -> Array:
    def relaxed(model: tuple[Array, Array, Array]) -> Array:
        lam, selection, coef = model
        chosen = scale_columns(rows, (selection != 0).astype(coef.dtype))
        assert isinstance(chosen, RowProblem)
        return LASSO.audit(chosen, phi * lam[None], coef[None], **options)[0]

    first = LASSO.audit(rows, path, evidence[0], **options)
    return jnp.maximum(first, map_over(relaxed, (path, *evidence)))


def _default_path(problem: Problem, *, phi: Array, **options: Any) -> Array:
    return LASSO.default_path(problem, **options)


_METHOD = LASSO.method(
    "relaxed_lasso",
    [Argument("phi", 0, 1, ends="[]")],
    solve=_solve,
    default_path=_default_path,
    audit=_audit,
)


@explains_keywords
def relaxed_lasso(
    X: Any,
    y: Any,
    lam: Any = None,
    *,
    phi: Any = 0.5,
    weights: Any = None,
    intercept: bool = True,
    standardize: bool = True,
    penalty_factor: Any = None,
    solver: str = "auto",
    tol: Any = None,
    max_iter: Any = None,
    init: Any = None,
) -> Fit:
    """Selects columns with the lasso at `lam`, and fits the lasso at `phi * lam` on those alone.

    `gap` is the larger of the two stages'. Derivatives hold the selection fixed. The arguments
    not listed here are those of `lasso`.

    Args:
        phi: In [0, 1]. 1 gives the lasso, and 0 refits the selection by least squares.
    """
    return _METHOD(
        X,
        y,
        lam,
        weights=weights,
        intercept=intercept,
        standardize=standardize,
        static={"solver": solver},
        phi=phi,
        penalty_factor=penalty_factor,
        tol=tol,
        max_iter=max_iter,
        init=init,
    )
