"""Ridge's penalty options, and the `Method` that every method with those options is."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg.core import GRID_LENGTH, Fit, Method, Pads, RowProblem, Solution
from jaxreg.inputs import (
    Argument,
    Data,
    align_matrix,
    align_to_columns,
    column_names,
    load_groups,
    load_without_y,
)
from jaxreg.linalg import divide_or_zero, half_digits
from jaxreg.methods.spectral.iterative import iterative_ridge
from jaxreg.methods.spectral.ols import check_factor_size
from jaxreg.penalties import RidgeOnRss
from jaxreg.runtime import is_concrete
from jaxreg.shapes import ByColumn, Grouping, Keywords, Loaded, Number, OneOrMore, Options, Values
from jaxreg.solvers.spectral import ridge as solver
from jaxreg.solvers.spectral.one_penalty import suits_one_penalty
from jaxreg.solvers.spectral.spectrum import penalty_axes


def factor_by_column(
    X: Values, factor: ByColumn | None, groups: Grouping | None
) -> ByColumn | None:
    """The penalty factor of each column, from that of each of the `groups` if there are any."""
    if groups is None:
        return factor
    shape: tuple[int, ...] = getattr(X, "shape", ())
    p = (shape if len(shape) == 2 else load_without_y(X, None)[0].X.shape)[1]
    if not is_concrete(groups):
        raise TypeError("Ridge's groups cannot be traced: close over them under jit.")
    layout, values = load_groups(groups, factor, column_names(X), p, "penalty_factor")
    if layout.columns is not None:
        raise ValueError("Ridge's groups must not overlap. Give each column one penalty_factor.")
    return values if values is None or not values.ndim else values[layout.labels]


def call_ridge(
    method: Method,
    X: Values,
    y: Values,
    param: OneOrMore | None,
    weights: Values | None,
    intercept: bool,
    standardize: bool,
    penalty_factor: ByColumn | None = None,
    penalty_matrix: Values | None = None,
    output_factor: ByColumn | None = None,
    n_lam: int = GRID_LENGTH,
    lam_min_ratio: Number | None = None,
) -> Fit:
    """Calls a method made by `ridge_method`."""
    flags = {"centred": intercept, "even": standardize}
    return method(
        X,
        y,
        param,
        weights=weights,
        intercept=intercept,
        standardize=standardize,
        static=flags,
        n_lam=n_lam,
        lam_min_ratio=lam_min_ratio,
        penalty_factor=penalty_factor,
        penalty_matrix=align_matrix("penalty_matrix", penalty_matrix, column_names(X)),
        output_factor=align_to_columns("output_factor", output_factor, column_names(y), "y"),
    )


def check_semidefinite(name: str, matrix: Loaded, p: int) -> None:
    """Raises unless `matrix` is (p, p) and, if concrete, symmetric and positive semidefinite."""
    if matrix.shape != (p, p):
        raise ValueError(
            f"{name} must have shape ({p}, {p}) to match the columns of X, not {matrix.shape}."
        )
    if not is_concrete(matrix) or not np.isfinite(np.asarray(matrix)).all():
        return
    values = np.asarray(matrix, float)
    unit = np.sqrt(np.abs(np.where(values.diagonal() == 0, 1, values.diagonal())))
    values, tolerance = values / unit / unit[:, None], half_digits(matrix)
    if np.abs(values - values.T).max() > tolerance:
        raise ValueError(f"{name} must be symmetric. Use (M + M.T) / 2, or D.T @ D for ‖Dβ‖².")
    eigenvalues = np.linalg.eigvalsh(values)
    if eigenvalues[0] <= -tolerance * max(eigenvalues[-1], 1):
        raise ValueError(f"{name} must be positive semidefinite, but has a negative eigenvalue.")


def is_semidefinite(matrix: Array) -> Array:
    """`check_semidefinite` for traced values, of which only the symmetric part is used."""
    matrix = lax.stop_gradient(matrix + matrix.T)
    return penalty_axes(matrix, jnp.ones(len(matrix), bool))[1].min() >= 0


def ridge_method(
    name: str,
    param: Argument,
    solve: Callable[..., Solution],
    default_path: Callable[..., Array],
    pads: Pads = Pads.ROWS,
    solve_one: Callable[[RowProblem, Array, bool], Solution] | None = None,
) -> Method:
    """A method with ridge's options. `solve` takes (system, path, output factors, intercept).

    `solve_one` stands in for it on a small problem with one plain penalty.
    """

    def solve_problem(
        problem: RowProblem,
        path: Array,
        centred: bool,
        even: bool,
        penalty_factor: Array | None,
        penalty_matrix: Array | None,
        output_factor: Array | None,
    ) -> Solution:
        if problem.design.by_products:
            return iterative_ridge(problem, path, penalty_factor, output_factor)
        plain = penalty_factor is None and penalty_matrix is None and output_factor is None
        if solve_one and plain and len(path) == 1 and suits_one_penalty(*problem.design.shape):
            return solve_one(problem, path[0], centred)
        factors = jnp.ones(1, path.dtype) if output_factor is None else output_factor
        system = solver.ridge_system(
            problem, _penalty(problem, penalty_factor, penalty_matrix), even
        )
        solution = solve(system, path[:, None], factors[None], centred)
        if penalty_matrix is None:
            return solution
        return solution._replace(valid=is_semidefinite(penalty_matrix))

    def path_for(
        problem: RowProblem,
        even: bool,
        penalty_factor: Array | None,
        penalty_matrix: Array | None,
        **_: object,
    ) -> Array:
        return default_path(problem, _penalty(problem, penalty_factor, penalty_matrix), even)

    arguments = (
        Argument("penalty_factor", 0, ends="[]", shape="columns"),
        Argument("penalty_matrix", ends="()", shape="any"),
        Argument("output_factor", 0, shape="any"),
    )
    return Method(
        name,
        param,
        solve_problem,
        path_for,
        arguments,
        check=_check,
        joint=True,
        differentiable=True,
        penalty=RidgeOnRss.blank(),
        compressible=True,
        remedy="Use float64, or rescale X and y.",
        invalid="penalty_matrix must be positive semidefinite.",
        pads=pads,
    )


def lam_path(problem: RowProblem, penalty: Array | None, even: bool) -> Array:
    """The default `lam`. It reads the diagonals alone, so it needs no factorisation."""
    strength = problem.diagonal
    if penalty is not None:
        factors = penalty if penalty.ndim == 1 else jnp.diagonal(penalty)
        strength = divide_or_zero(strength, jnp.where(jnp.isfinite(factors), factors, 0))
    strength = jnp.where((strength > 0).any(), strength, 1)
    # The trace bounds the largest eigenvalue, so the first fit keeps under 1% of any direction.
    high = 100 * problem.n * strength.sum()
    low = (
        problem.n
        * jnp.minimum(1e-4, 1e-2 / problem.row_count)
        * jnp.where(strength > 0, strength, jnp.inf).min()
    )
    fractions = jnp.linspace(0, 1, GRID_LENGTH, dtype=high.dtype)
    return jnp.exp(jnp.log(high) + fractions * (jnp.log(low) - jnp.log(high)))


def _penalty(problem: RowProblem, factor: Array | None, matrix: Array | None) -> Array | None:
    """Ω, as `ridge_system` takes it."""
    if matrix is not None:
        return (matrix + matrix.T) / 2
    return None if factor is None else jnp.broadcast_to(factor, problem.diagonal.shape)


def _check(
    data: Data,
    names: Sequence[str] | None,
    path: Loaded | None,
    arguments: Options,
    static: Keywords,
) -> None:
    check_factor_size(data)
    matrix, factors = arguments["penalty_matrix"], arguments["output_factor"]
    if matrix is not None:
        if arguments["penalty_factor"] is not None:
            raise ValueError("Pass penalty_factor or penalty_matrix, not both.")
        check_semidefinite("penalty_matrix", matrix, data.X.shape[1])
    outputs = data.y.size // len(data.y)
    if factors is not None and factors.shape != (outputs,):
        raise ValueError(
            f"output_factor must have one value for each of the {outputs} outputs, "
            f"but has shape {factors.shape}."
        )
