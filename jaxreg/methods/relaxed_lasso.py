"""Meinshausen's relaxed lasso (ESL 3.8.5)."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxreg.core.arguments import Argument
from jaxreg.core.batching import map_over
from jaxreg.core.fit import Fit
from jaxreg.core.keywords import explains_keywords
from jaxreg.core.method import Solution
from jaxreg.core.problem import Problem
from jaxreg.methods.lasso import LASSO
from jaxreg.methods.sparse import scale_columns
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
    penalty = LASSO.pose(problem, penalty_factor=penalty_factor).penalty

    def relax(model: tuple[Array, Array]) -> Solved:
        lam, coef = model
        chosen = scale_columns(problem, (coef != 0).astype(coef.dtype))
        return solve_path(chosen, penalty, phi * lam[None], coef, settings)

    second = map_over(relax, (path, first.coef))
    coef = second.coef[:, 0]
    return Solution(
        coef=coef,
        df=jnp.count_nonzero(coef, 1),
        solved=first.solved & second.solved[:, 0],
        n_iter=first.n_iter + second.n_iter[:, 0],
        gap=jnp.maximum(first.gap, second.gap[:, 0]),
    )


def _default_path(problem: Problem, *, phi: Array, **options: Any) -> Array:
    return LASSO.default_path(problem, **options)


_METHOD = LASSO.method(
    "relaxed_lasso", [Argument("phi", 0, 1, ends="[]")], solve=_solve, default_path=_default_path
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
