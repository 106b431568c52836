"""tr ∂ŷ/∂y from products: exact on a small support, and by Hutchinson's estimate on a large one."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.designs import Dense
from jaxreg.linalg import Subset, inverse_factor, matmul, subset
from jaxreg.penalties import Face, PiecewiseSmooth
from jaxreg.runtime import in_turn, known, loops, put
from jaxreg.shapes import Coefs, PerColumn, PerModel, Scalar
from jaxreg.solvers.descent.support import damped
from jaxreg.solvers.glm.path import positions_of
from jaxreg.solvers.glm.quasi_newton import Local
from jaxreg.solvers.glm.smooth import Smooth
from jaxreg.solvers.matrix_free.hessian import Hessian

MOST_EXACT = 256
_PROBES = 6
# The squared residual that a probe is solved to, far inside the estimate's own error.
_PROBE_SHARE = 1e-7

_Inputs = tuple[Smooth, PiecewiseSmooth, PerModel, Coefs, Array]


def degrees_of_freedom(*inputs: *_Inputs) -> tuple[PerModel, PerModel]:
    """Given the loss, the penalty, and each λ with its model: the trace and its standard error."""
    formula = functools.partial(_along_path, differentiable=True)
    return known(in_turn(_along_path)(inputs, False), formula, inputs)


def _along_path(inputs: _Inputs, differentiable: bool) -> tuple[PerModel, PerModel]:
    smooth, penalty, *each = inputs
    whole = Local.whole(smooth, penalty)

    def one(model: list[Array]) -> tuple[Scalar, Scalar]:
        lam, coef, offset = model
        face, prediction = penalty.face(coef, lam), smooth.linear(coef, offset)
        support = subset(face.free & (smooth.diagonal > 0))

        def exact() -> tuple[Scalar, Scalar]:
            return _exact(whole, lam, coef, prediction, support, differentiable), 0 * lam

        if len(coef) <= MOST_EXACT:
            return exact()
        few = support.size <= MOST_EXACT
        return loops.cond(few, exact, lambda: _estimate(whole, face, prediction))

    df, error = lax.map(jax.checkpoint(one) if differentiable else one, each)
    return jnp.maximum(df - int(smooth.intercept), 0), lax.stop_gradient(error)


def _exact(
    whole: Local, lam: Scalar, coef: PerColumn, prediction: Array, support: Subset, formed: bool
) -> Scalar:
    few = support.positions[:MOST_EXACT]
    slots = jnp.arange(len(few) + 1, dtype=jnp.int32)
    used = (slots < support.size) | (slots == len(few))
    design = Dense(whole.design.columns(few)) if formed else whole.design.restricted(few)
    norms = jnp.where(used, whole.norms[positions_of(whole, few)], 0)
    local = Local(whole.smooth, design, whole.penalty.restricted(few), norms)
    face = local.penalty.face(jnp.where(used[:-1], coef[few], 0), lam)
    hessian = Hessian.at(local, face, prediction)

    def row(i: Scalar) -> Array:
        return hessian.of_loss((hessian.free & (slots == i)).astype(coef.dtype))

    def with_row(k: Scalar, block: Array) -> Array:
        i = jnp.where(k < support.size, k, len(few))
        return put(block, i, row(i))

    if formed:
        block = jax.vmap(row)(slots)
    else:
        blank = jnp.zeros((len(slots),) * 2, coef.dtype)
        block = loops.fori_loop(0, jnp.minimum(support.size, len(few)) + 1, with_row, blank)
    bend = jnp.pad(local.penalty.hessian(face, slots[:-1]), (0, 1))
    inverse = inverse_factor(damped(block + bend, hessian.free, hessian.damping)[0])
    return (matmul(inverse, block) * inverse).sum()


def _estimate(whole: Local, face: Face, prediction: Array) -> tuple[Scalar, Scalar]:
    hessian = Hessian.at(whole, face, prediction)
    # In these units the hat matrix is nearly symmetric, which keeps the variance low.
    units = jnp.sqrt(jnp.where(hessian.free, hessian.diagonal + hessian.damping, 1))
    units = lax.stop_gradient(units)

    def solve(_: object, rhs: Array) -> Array:
        solution, met = hessian.solve(rhs, _PROBE_SHARE)
        return jnp.where(met, solution, jnp.nan)

    def probe(key: Array) -> Scalar:
        signs = jnp.where(hessian.free, jax.random.rademacher(key, units.shape, units.dtype), 0)
        rhs = hessian.of_loss(signs / units)
        solution = lax.custom_linear_solve(hessian.times, rhs, solve, symmetric=True)
        return matmul(signs * units, solution)

    draws = lax.map(probe, jax.random.split(jax.random.key(0, impl="threefry2x32"), _PROBES))
    return draws.mean(), lax.stop_gradient(draws).std(ddof=1) / _PROBES**0.5
