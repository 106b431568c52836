"""Accelerated proximal gradient (FISTA), with backtracking and gradient restarts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.linalg import Subset, matmul, ratio_or
from jaxreg.penalties import Penalty, PiecewiseSmooth
from jaxreg.runtime import loops, on_accelerator, single_kernel
from jaxreg.solvers.descent.quadratic import Quadratic

# These steps only have to find the support; Newton's method does the rest.
_SETTLED_STEPS = 4
_MAX_STEPS = 100
_ACCELERATOR_BLOCK = 32


class _Point(NamedTuple):
    coef: Array
    correlation: Array


class _Iterate(NamedTuple):
    current: _Point
    ahead: _Point
    momentum: Array
    step: Array
    unchanged: Array
    steps: Array


def coordinate_steps(loss: Quadratic, penalty: Penalty) -> Array:
    """The longest steps worth trying: one for each coefficient or group, if `prox` allows it."""
    if penalty.separable:
        return ratio_or(1, loss.diagonal, 1)
    if isinstance(penalty, PiecewiseSmooth):
        members = penalty.pooled(jnp.ones_like(loss.diagonal))
        return ratio_or(members, penalty.pooled(loss.diagonal), 1)
    return ratio_or(1, loss.diagonal.max(), 1)


def proximal_gradient(
    loss: Quadratic,
    penalty: Penalty,
    lam: Array,
    coef: Array,
    working: Subset | None,
    budget: Array,
) -> tuple[Array, Array]:
    """Steps within `working` until the signs settle. Returns the coefficients and the steps."""
    metric = coordinate_steps(loss, penalty)

    def advance(state: _Iterate) -> _Iterate:
        ahead, step = state.ahead, state.step * metric
        trial = penalty.prox(ahead.coef + step * ahead.correlation, lam, step).astype(coef.dtype)
        new = _Point(trial, loss.correlation(trial, working))
        move = trial - ahead.coef
        length, rise = (
            matmul(move / metric, move),
            matmul(ahead.correlation - new.correlation, move),
        )
        shortened = state._replace(step=jnp.minimum(0.7 * state.step, length / rise))

        restart = matmul(move / metric, trial - state.current.coef) < 0
        momentum = jnp.where(restart | (not penalty.convex), 1, state.momentum)
        following = (1 + jnp.sqrt(1 + 4 * momentum**2)) / 2
        # The correlation is affine in the coefficients, so it extrapolates with them.
        ahead = jax.tree.map(
            lambda now, before: now + (momentum - 1) / following * (now - before),
            new,
            state.current,
        )
        same = (jnp.sign(trial) == jnp.sign(state.current.coef)).all()
        unchanged = jnp.where(same, state.unchanged + 1, 0)
        taken = state._replace(current=new, ahead=ahead, momentum=following, unchanged=unchanged)
        too_long = rise * state.step > length
        state = loops.select(too_long, shortened, taken)
        return state._replace(steps=state.steps + 1)

    point, one = _Point(coef, loss.correlation(coef, working)), jnp.ones((), coef.dtype)
    state = _Iterate(point, point, one, one, jnp.int32(0), jnp.int32(0))
    if on_accelerator():
        # A loop of fixed length never waits on the host for a test.
        def masked(_: Array, state: _Iterate) -> _Iterate:
            return loops.select(state.steps < budget, advance(state), state)

        block = _ACCELERATOR_BLOCK if isinstance(penalty, PiecewiseSmooth) else _MAX_STEPS
        state = loops.fori_loop(0, block, masked, state)
    else:
        settled = _SETTLED_STEPS if isinstance(penalty, PiecewiseSmooth) else _MAX_STEPS
        limit = jnp.minimum(budget, _MAX_STEPS)
        state = single_kernel(loops.while_loop)(
            lambda s: (s.unchanged < settled) & (s.steps < limit), advance, state
        )
    return state.current.coef, state.steps
