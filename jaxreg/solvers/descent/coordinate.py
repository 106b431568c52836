"""Cyclic coordinate descent, one coefficient or one group at a time (ESL 3.8.6).

On a Gram problem these are covariance updates; otherwise they update the residual. A sweep reads
the coefficients from before it began, since XLA would copy an array that it both reads and writes.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.linalg import Subset, ratio_or, subset
from jaxreg.penalties import GroupNorms, Penalty, PiecewiseSmooth, soft_threshold
from jaxreg.runtime import at, loops, put, single_kernel
from jaxreg.solvers.descent.quadratic import Quadratic

# Sweeps only have to find the support; Newton's method does the rest.
_SETTLED_SWEEPS = 3
_MAX_SWEEPS = 30


class _Sweeping(NamedTuple):
    coef: Array
    remainder: Array
    unchanged: Array
    sweeps: Array


def coordinate_descent(
    loss: Quadratic, penalty: Penalty, lam: Array, coef: Array, working: Subset, budget: Array
) -> tuple[Array, Array]:
    """Sweeps over `working` until the signs settle. Returns the coefficients and the sweeps."""
    if isinstance(penalty, GroupNorms):
        sweep = _block_sweep(loss, penalty, lam, working)
    else:
        sweep = _coordinate_sweep(loss, penalty, lam, working)
    settled = _SETTLED_SWEEPS if isinstance(penalty, PiecewiseSmooth) else _MAX_SWEEPS

    def unfinished(state: _Sweeping) -> Array:
        return (state.unchanged < settled) & (state.sweeps < jnp.minimum(budget, _MAX_SWEEPS))

    def step(state: _Sweeping) -> _Sweeping:
        return sweep(state._replace(unchanged=state.unchanged + 1, sweeps=state.sweeps + 1))

    @single_kernel
    def run() -> tuple[Array, Array]:
        zero = jnp.zeros((), jnp.int32)
        start = _Sweeping(coef, loss.remainder(coef, working), zero, zero)
        end = loops.while_loop(unfinished, step, start)
        return end.coef, end.sweeps

    return run()


def _set(loss: Quadratic, state: _Sweeping, i: Array, old: Array, new: Array) -> _Sweeping:
    return state._replace(
        coef=put(state.coef, i, new),
        remainder=loss.moved(state.remainder, i, new - old),
        unchanged=jnp.where(jnp.sign(new) == jnp.sign(old), state.unchanged, 0),
    )


def _coordinate_sweep(
    loss: Quadratic, penalty: Penalty, lam: Array, working: Subset
) -> Callable[[_Sweeping], _Sweeping]:
    steps = ratio_or(1, loss.diagonal, 0)

    def update(before: Array, k: Array, state: _Sweeping) -> _Sweeping:
        i = at(working.positions, k)
        old, step = at(before, i), at(steps, i)
        alone = jax.tree.map(lambda leaf: at(leaf, i) if jnp.ndim(leaf) else leaf, penalty)
        new = alone.prox(old + step * loss.read(state.remainder, i), lam, step)
        return _set(loss, state, i, old, new.astype(old.dtype))

    return lambda state: loops.fori_loop(0, working.size, partial(update, state.coef), state)


class _Walk(NamedTuple):
    state: _Sweeping
    first: Array
    proposal: Array


def _block_sweep(
    loss: Quadratic, penalty: GroupNorms, lam: Array, working: Subset
) -> Callable[[_Sweeping], _Sweeping]:
    """Takes one proximal gradient step in each group. Loops over members allow any group size."""
    order = jnp.argsort(penalty.labels).astype(jnp.int32)
    members = order[subset(working.mask[order]).positions]
    sizes = penalty.totals(working.mask.astype(jnp.int32))
    # The trace bounds the largest eigenvalue of a group's Hessian.
    steps = ratio_or(1, penalty.totals(loss.diagonal), 0)
    l1 = jnp.broadcast_to(penalty.l1, loss.diagonal.shape)

    def update(before: Array, walk: _Walk) -> _Walk:
        group = at(penalty.labels, at(members, walk.first))
        step, stop = at(steps, group), walk.first + at(sizes, group)

        def propose(k: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
            (proposal, square), i = so_far, at(members, k)
            point = at(before, i) + step * loss.read(walk.state.remainder, i)
            point = soft_threshold(point, step * lam * at(l1, i))
            return put(proposal, k, point), square + point**2

        proposal, square = loops.fori_loop(walk.first, stop, propose, (walk.proposal, 0 * step))
        kept = penalty.kept(jnp.sqrt(square), step * lam * at(penalty.weights, group))

        def accept(k: Array, state: _Sweeping) -> _Sweeping:
            i = at(members, k)
            return _set(loss, state, i, at(before, i), kept * at(proposal, k))

        return _Walk(loops.fori_loop(walk.first, stop, accept, walk.state), stop, proposal)

    def sweep(state: _Sweeping) -> _Sweeping:
        start = _Walk(state, jnp.zeros((), jnp.int32), jnp.zeros_like(state.coef))
        step = partial(update, state.coef)
        return loops.while_loop(lambda walk: walk.first < working.size, step, start).state

    return sweep
