"""Successive orthogonalisation, ESL Algorithm 3.1."""

import jax.numpy as jnp
from jax import Array

from jaxreg.core import prepare_rows
from jaxreg.inputs import Data, check_flag, check_values, explains_keywords, load_without_y
from jaxreg.linalg import gram_schmidt
from jaxreg.runtime import check_gram, program
from jaxreg.shapes import Values


@explains_keywords
def orthogonalize(
    X: Values, *, weights: Values | None = None, intercept: bool = True
) -> tuple[Array, Array]:
    """Z and Γ of ESL (3.30): the design is ZΓ, with orthogonal Z and unit upper triangular Γ.

    Column j of Z (n, q) is the residual of term j on the terms before it, and is zero if it depends
    on them. The terms are a column of ones, with `intercept`, and then the columns of X. Inner
    products are weighted by `weights`.

    >>> Z, gamma = orthogonalize([[1.0], [3.0]])
    >>> print(Z.tolist(), gamma.tolist())
    [[1.0, -1.0], [1.0, 1.0]] [[1.0, 2.0], [0.0, 1.0]]
    """
    data, names = load_without_y(X, weights)
    check_gram(data.X.shape[1], "Pass fewer columns.")
    check_values(data, names)
    return _orthogonalize(data, check_flag("intercept", intercept))


@program("intercept")
def _orthogonalize(data: Data, intercept: bool) -> tuple[Array, Array]:
    problem, units = prepare_rows(data, intercept, standardize=False)
    residuals, loadings = gram_schmidt(problem.design.dense().T, problem.w, problem.design.shape[1])
    if intercept:
        residuals = jnp.pad(residuals, ((1, 0), (0, 0)), constant_values=1)
        loadings = (
            jnp.pad(loadings, (1, 0)).at[0].set(jnp.pad(units.x_mean, (1, 0), constant_values=1))
        )
    return jnp.where(units.valid, residuals.T, jnp.nan), jnp.where(units.valid, loadings, jnp.nan)
