"""The degrees of freedom of a penalised fit: the trace of ∂ŷ/∂y on its support.

With H the loss's Hessian and D the penalty's, that is tr H(H + D)⁻¹.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import GramProblem, Problem, RowProblem
from jaxreg.linalg import Subset, drift, epsilon, inverse_factor, matmul, subset
from jaxreg.penalties import Face, PiecewiseSmooth
from jaxreg.runtime import loops
from jaxreg.shapes import PyTree
from jaxreg.solvers.descent.quadratic import Quadratic
from jaxreg.solvers.descent.support import ALWAYS_FACTORED, damped, on_rung, rungs
from jaxreg.solvers.descent.woodbury import PenaltyInverse, row_kernel

# Damping that takes less than this from the degrees of freedom is left in.
_VISIBLE_DAMPING = 1e-3


@jax.custom_jvp
def effective_df(problem: Problem, penalty: PiecewiseSmooth, lams: Array, coef: Array) -> Array:
    """The degrees of freedom of each row of `coef`, (L, p), for a problem with one output."""
    return _along_path(problem, penalty, lams, coef, differentiable=False)


@effective_df.defjvp
def _effective_df_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    return jax.jvp(functools.partial(_along_path, differentiable=True), primals, tangents)


def _along_path(
    problem: Problem, penalty: PiecewiseSmooth, lams: Array, coef: Array, differentiable: bool
) -> Array:
    loss, p = Quadratic.of(problem), coef.shape[1]
    design, weights = loss.design, None
    if differentiable and isinstance(problem, RowProblem):
        # The roots of the weights have no derivative at zero.
        design, weights = problem.design, problem.w
    n, in_float32 = len(design), coef.dtype == jnp.float32

    def hessian(index: Array) -> Array:
        if weights is None or isinstance(problem, GramProblem):
            return loss.hessian(index)
        return design.restricted(index).gram(weights)

    def through_columns(face: Face, support: Subset, slots: int) -> Array:
        index, used = support.positions[:slots], jnp.arange(slots, dtype=jnp.int32) < support.size
        block = jnp.where(used[None] & used[:, None], hessian(index), 0)
        curvature = lax.stop_gradient(face.curvature)[index]
        least = (lax.stop_gradient(loss.diagonal)[index] + curvature) * drift(coef)
        # A diagonal D is damping enough, once it is that large.
        wanted = jnp.maximum(least - curvature * int(penalty.separable), least * epsilon(coef))
        matrix, ridge = damped(block + penalty.hessian(face, index), used, wanted)
        inverse = inverse_factor(matrix)
        variances = jnp.where(used, (inverse**2).sum(0), 0)
        if penalty.separable:
            # With a diagonal D, the trace of I − D(H + D)⁻¹ needs no product.
            trace = (used.astype(ridge.dtype) - (face.curvature[index] + ridge) * variances).sum()
        else:
            trace = (matmul(inverse, block) * inverse).sum()

        def undamped() -> Array:
            """Two more terms of the series in the damping, which float32 needs."""
            damping = matmul(inverse * jnp.where(used, ridge, 0)[None], inverse.T)
            fitted = matmul(matmul(inverse, block), inverse.T)
            return trace + (fitted * (damping + matmul(damping, damping))).sum()

        if not in_float32:
            return trace
        return loops.mend_if(matmul(ridge, variances) > _VISIBLE_DAMPING, undamped, trace)

    def through_rows(face: Face, support: Subset) -> Array:
        inverse = PenaltyInverse.of(penalty, face, loss.diagonal, sparing=in_float32)
        kernel = row_kernel(design, penalty, inverse, None if differentiable else support)
        identity = jnp.eye(n, dtype=coef.dtype)
        if weights is None:
            # Round-off in a large kernel can take the trace a little past the count.
            trace = n - (inverse_factor(identity + kernel) ** 2).sum()
            return jnp.minimum(trace, support.size.astype(trace.dtype))
        return n - jnp.trace(jnp.linalg.inv(identity + kernel * weights[None]))

    def one(_: None, item: tuple[Array, Array]) -> tuple[None, Array]:
        face = penalty.face(*item)
        face = face._replace(free=face.free & (loss.diagonal > 0))
        support = subset(face.free)
        direct = functools.partial(through_columns, face, support)
        if p <= max(n, ALWAYS_FACTORED):
            return None, on_rung(rungs(p, 2), support.size, direct)
        return None, loops.cond(
            support.size <= n // 2,
            lambda: on_rung(rungs(max(n // 2, 1), 4), support.size, direct),
            lambda: through_rows(face, support),
        )

    return loops.scan(jax.checkpoint(one) if differentiable else one, None, (coef, lams))[1]
