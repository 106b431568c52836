"""The degrees of freedom of a penalised fit: the trace of ∂ŷ/∂y on its support."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import loops
from jaxreg.core.linalg import epsilon, matmul
from jaxreg.core.problem import Problem, RowProblem
from jaxreg.core.strategy import on_accelerator
from jaxreg.penalties.base import Face, PiecewiseSmooth, ratio_or
from jaxreg.solvers.quadratic import Quadratic, subset
from jaxreg.solvers.support import System, damped_block, ladder, least_damping, on_rung

_MAX_ELEMENTS = 1 << 27


def effective_df(problem: Problem, penalty: PiecewiseSmooth, lams: Array, coef: Array) -> Array:
    """tr H(H + D)⁻¹ for each row of `coef`, with H the loss's Hessian and D the penalty's.

    It is NaN for a support of several outputs that is too large to factor.
    """
    loss = Quadratic.of(lax.stop_gradient(problem))
    size, outputs = coef.shape[1], len(loss.target)
    sizes = ladder(size, loss.rank_bound)
    if loss.is_gram and outputs == 1 and sizes[-1] < size:
        sizes = (size,) if on_accelerator() else (*sizes, size)
    by_rows = not loss.is_gram and (outputs == 1 or size * loss.target.size <= _MAX_ELEMENTS)

    def block(index: Array) -> Array:
        if not isinstance(problem, RowProblem):
            return Quadratic.of(problem).hessian(index)
        # The weights are kept whole, since their roots have no derivative at zero.
        output, column = jnp.divmod(index, size // outputs)
        rows = problem.X.T[column]
        return jnp.where(output == output[:, None], matmul(rows * problem.w, rows.T), 0)

    @jax.checkpoint
    def one(_: None, item: tuple[Array, Array]) -> tuple[None, Array]:
        face = penalty.face(*item)
        support = subset(face.free & (loss.diagonal > 0))
        diagonal = lax.stop_gradient(loss.diagonal + face.curvature)

        def on_support(slots: int) -> Array:
            index, used = support.index[:slots], jnp.arange(slots) < support.size
            hessian = jnp.where(used & used[:, None], block(index), 0)
            system = System(support, lambda i: hessian + penalty.hessian(face, i), abs, diagonal)
            factor = jnp.linalg.cholesky(damped_block(system, slots, least_damping(coef))[0])
            return jnp.trace(jax.scipy.linalg.cho_solve((factor, True), hessian))

        def direct() -> Array:
            return on_rung(sizes, support.size, on_support)

        def beyond() -> Array:
            if by_rows and isinstance(problem, RowProblem):
                return _through_rows(problem, penalty, face, support.mask, diagonal)
            return jnp.full((), jnp.nan, coef.dtype)

        if sizes[-1] == size:
            return None, direct()
        return None, loops.cond(support.size <= sizes[-1], direct, beyond)

    return loops.scan(one, None, (coef, lams))[1]


def _through_rows(
    problem: RowProblem, penalty: PiecewiseSmooth, face: Face, free: Array, diagonal: Array
) -> Array:
    """The same trace from a matrix of rows by rows: tr K(I + K)⁻¹, with K = W X D⁻¹ X'."""
    outputs = len(free) // problem.X.shape[1]
    X = jnp.kron(jnp.eye(outputs, dtype=problem.X.dtype), problem.X)
    ridge = epsilon(X) ** 0.5 * diagonal
    reciprocal = jnp.where(free, ratio_or(1, face.curvature + ridge, 0), 0)
    solved = X * reciprocal
    if face.radial is not None:
        # Sherman and Morrison's formula, in each group.
        radial = face.radial * reciprocal
        gain = radial * ratio_or(1, 1 - penalty.pooled(face.radial * radial), 0)
        solved += gain * jax.vmap(penalty.pooled)(X * radial)
    kernel = matmul(solved, X.T) * jnp.tile(problem.w, outputs)
    return len(X) - jnp.trace(jnp.linalg.inv(jnp.eye(len(X), dtype=X.dtype) + kernel))
