"""Ridge on tall, well-conditioned data, by a Cholesky factor of its cross-products.

Those are summed block by block, so X is not copied. Every step has derivatives of its own.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import GramProblem
from jaxreg.linalg import divide_or_zero, inverse_factor, least_safe_eigenvalue, matmul, noticeable
from jaxreg.runtime import in_turn
from jaxreg.shapes import Scalar


@in_turn
def keeps_digits(problem: GramProblem) -> Array:
    """Whether the columns are far from dependent, and leave enough of y for an accurate RSS."""
    unit = divide_or_zero(1, jnp.sqrt(problem.diagonal))
    gram = problem.gram * unit[None] * unit[:, None]
    least = least_safe_eigenvalue(jnp.abs(gram).sum(1).max())
    # The shifted matrix has a factor exactly when every eigenvalue exceeds the shift.
    root = inverse_factor(gram + jnp.diag(jnp.where(unit > 0, -least, 1)))
    explained = (matmul(root, problem.xy * unit[:, None]) ** 2).sum(0)
    return (explained <= (1 - noticeable(gram)) * problem.yy).all()


def ridge_on_gram(problem: GramProblem, lam: Scalar) -> tuple[Array, Scalar]:
    """The coefficients (p, K) that minimise RSS/n + lam·‖β‖², and one output's df."""
    varies = problem.diagonal > 0
    root = inverse_factor(problem.gram + jnp.diag(jnp.where(varies, lam, 1)))
    df = (matmul(root, problem.gram) * root).sum()
    # Without a penalty it is the rank, which is whole.
    df += jnp.where(lam == 0, jnp.round(df) - lax.stop_gradient(df), 0)
    return matmul(root.T, matmul(root, problem.xy)), df
