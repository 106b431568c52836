"""At λ = 0 the basis of the columns is free to choose, and an orthonormal one loses no digits."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxreg.core import Method, RowProblem, Solution
from jaxreg.designs import Dense
from jaxreg.linalg import divide_or_zero, matmul, pivoted_factor


def with_orthonormal_fallback(method: Method) -> Method:
    """`method`, which solves again in such a basis when float64 cross-products have failed it."""

    def solve(problem: RowProblem, path: Array, careful: bool = False, **options: Any) -> Solution:
        if not careful:
            return method.solve(problem, path, **options)
        rows, basis = _orthonormal(problem, options["penalty_factor"])
        # Bounds, and a user's penalty, may constrain the coefficients even at λ = 0.
        constrained = any(options.get(name) is not None for name in ("lower", "upper"))
        constrained |= "penalty" in options and not options["penalty"].is_built_in
        cleared = {name: None for name in ("init", "penalty_factor") if name in options}
        solution = method.solve(rows, 0 * path, **(options | cleared))
        coef = jnp.moveaxis(matmul(jnp.moveaxis(solution.coef, 1, -1), basis), -1, 1)
        solved = solution.solved & (path == 0) & (not constrained)
        unbounded = solution.unbounded & (path == 0) & (not constrained)
        return solution._replace(coef=coef, solved=solved, doubtful=False, unbounded=unbounded)

    def uses_gram(rows: int, p: int, careful: bool = False, **static: Any) -> bool:
        return not careful and method.uses_gram is not None and method.uses_gram(rows, p, **static)

    def default_path(problem: RowProblem, careful: bool = False, **options: Any) -> Array:
        assert method.default_path is not None
        return method.default_path(problem, **options)

    hooks: dict[str, Any] = {"solve": solve, "uses_gram": uses_gram, "default_path": default_path}
    return dataclasses.replace(method, careful={"careful": True}, **hooks)


def _orthonormal(rows: RowProblem, penalty_factor: Array | None) -> tuple[RowProblem, Array]:
    """The problem on orthonormal columns, and the (p, p) combinations of X's that they are."""
    p = len(rows.diagonal)
    unit = divide_or_zero(1, jnp.sqrt(rows.diagonal))
    if penalty_factor is not None:
        unit *= jnp.isfinite(penalty_factor)
    order, inverse, pivots, _ = pivoted_factor(
        rows.reduced().design.dense() * unit[None], rows.grain
    )
    basis = jnp.zeros((p, p), unit.dtype).at[: len(order), order].add(inverse) * unit[None]
    diagonal = jnp.pad(jnp.sign(pivots), (0, p - len(order)))
    return rows._replace(design=Dense(rows.design.fitted(basis).T), diagonal=diagonal), basis
