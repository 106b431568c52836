"""Newton's method on the support of a piecewise smooth penalty.

A step that would cross a kink stops there and drops the coefficient, which makes this an
active-set method: it ends in few steps even where the Hessian on the support is singular.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg.linalg import Subset, drift, epsilon, matmul, subset
from jaxreg.penalties import Face, PiecewiseSmooth
from jaxreg.runtime import loops
from jaxreg.solvers.descent.quadratic import Quadratic
from jaxreg.solvers.descent.support import System, solve_on_support
from jaxreg.solvers.descent.woodbury import Woodbury

# After this many steps that drop nothing, the support itself is the likelier fault.
_STEPS_ON_ONE_FACE = 4
_PROJECTED_TRIALS = 3
_MAX_TRIALS = 40
_CAUTIOUS_DAMPING = 100


class _Newton(NamedTuple):
    coef: Array
    correlation: Array
    cautious: Array
    patience: Array
    steps: Array
    woodbury: Woodbury | None
    stale: Array


class _Trial(NamedTuple):
    length: Array
    coef: Array
    push: Array
    dropped: Array
    accepted: Array
    trials: Array


def face_system(loss: Quadratic, penalty: PiecewiseSmooth, face: Face) -> System:
    """The objective's Hessian on the free coefficients."""
    support = subset(face.free)

    def preconditioner() -> Callable[[Array], Array]:
        return partial(Woodbury.of(loss, penalty, face, support).solve, loss, penalty, support)

    return System(
        support,
        block=lambda index: loss.hessian(index) + penalty.hessian(face, index),
        product=lambda v: loss.product(v, support) + penalty.bend(face, v),
        diagonal=loss.diagonal + jnp.maximum(face.curvature, 0),
        preconditioner=preconditioner if Woodbury.applies(loss, penalty) else None,
    )


def project(
    penalty: PiecewiseSmooth, lam: Array, coef: Array, direction: Array
) -> tuple[Callable[[Array], tuple[Array, Array]], Array]:
    """The ray along which each coefficient stops at its next kink, and the step to the first.

    The ray maps a step to the coefficients there, and to whether any has stopped.
    """
    reach, kink = penalty.next_kink(coef, direction, lam)

    def ray(length: Array) -> tuple[Array, Array]:
        # The margin lands on a kink that only the damping kept the step from reaching.
        stopped = reach <= length * (1 + 100 * drift(coef))
        return jnp.where(stopped, kink, coef + length * direction), stopped.any()

    return ray, reach.min()


def newton(
    loss: Quadratic,
    penalty: PiecewiseSmooth,
    lam: Array,
    coef: Array,
    working: Subset,
    budget: Array,
    allowance: Callable[[Array, Array], Array],
    sizes: Sequence[int],
) -> tuple[Array, Array]:
    """Minimises over the free coefficients. Returns them and the steps taken.

    It stops once the gradient is within `allowance(coef, correlation)`.
    """

    def examine(state: _Newton) -> _Newton:
        face = penalty.face(state.coef, lam)
        face = face._replace(free=face.free & working.mask)
        descent = jnp.where(face.free, state.correlation - face.gradient, 0)
        needed = (jnp.abs(descent) > allowance(state.coef, state.correlation)).any()
        return loops.cond(
            needed,
            lambda: step(state, face, descent),
            lambda: state._replace(patience=jnp.int32(0)),
        )

    def step(state: _Newton, face: Face, descent: Array) -> _Newton:
        # If the Hessian was not positive definite, take a convex model that lies above it.
        floor = jnp.where(state.cautious, 0, -jnp.inf)
        face = face._replace(curvature=jnp.maximum(face.curvature, floor))
        damping = drift(coef) * jnp.where(state.cautious, _CAUTIOUS_DAMPING, 1)
        system, woodbury = face_system(loss, penalty, face), state.woodbury
        if woodbury is not None:
            # After a full step on one face, the last factor is still a good preconditioner.
            support, last = system.support, woodbury
            renew = partial(Woodbury.of, loss, penalty, face, support)
            woodbury = loops.cond(state.stale & (support.size > sizes[-1]), renew, lambda: last)
            inverse = partial(woodbury.solve, loss, penalty, support)
            system = system._replace(preconditioner=lambda: inverse)
        direction = solve_on_support(system, descent, sizes, damping)
        failed = ~(matmul(direction, descent) > 0)
        trial = _search(loss, penalty, lam, state, jnp.where(failed, 0, direction), working)
        patience = jnp.where(trial.dropped, state.patience, state.patience - 1)
        return _Newton(
            coef=jnp.where(trial.accepted, trial.coef, state.coef),
            correlation=state.correlation - jnp.where(trial.accepted, trial.push, 0),
            cautious=state.cautious | failed,
            patience=jnp.where(trial.accepted & ~(failed & state.cautious), patience, 0),
            steps=state.steps + 1,
            woodbury=woodbury,
            stale=trial.dropped | (trial.trials > 1),
        )

    by_rows = sizes[-1] < len(coef) and Woodbury.applies(loss, penalty)
    start = _Newton(
        coef,
        loss.correlation(coef, working),
        cautious=jnp.bool_(False),
        patience=jnp.int32(_STEPS_ON_ONE_FACE),
        steps=jnp.int32(0),
        woodbury=Woodbury.blank(loss, penalty) if by_rows else None,
        stale=jnp.bool_(True),
    )
    end = loops.while_loop(lambda s: (s.patience > 0) & (s.steps < budget), examine, start)
    return end.coef, end.steps


def _search(
    loss: Quadratic,
    penalty: PiecewiseSmooth,
    lam: Array,
    state: _Newton,
    direction: Array,
    working: Subset,
) -> _Trial:
    """Tries a few long steps, which may drop many coefficients, and then the first kink."""
    ray, first_kink = project(penalty, lam, state.coef, direction)
    before, noise = penalty.value(state.coef, lam), loss.noise(state.coef)

    def attempt(trial: _Trial) -> _Trial:
        coef, dropped = ray(trial.length)
        move = coef - state.coef
        push = loss.product(move, working)
        # A difference of losses would lose the small gains that matter at a small lam.
        gain = matmul(state.correlation - push / 2, move) + (before - penalty.value(coef, lam))
        round_off = 16 * epsilon(coef) * before + matmul(noise, jnp.abs(move))
        nearer = jnp.where(trial.trials + 1 < _PROJECTED_TRIALS, trial.length / 3, 0)
        length = jnp.where(
            trial.length > first_kink, jnp.maximum(nearer, first_kink), trial.length / 2
        )
        return _Trial(length, coef, push, dropped, gain >= -round_off, trial.trials + 1)

    no = jnp.bool_(False)
    start = _Trial(jnp.ones_like(before), state.coef, direction, no, no, jnp.int32(0))
    return loops.while_loop(lambda t: ~t.accepted & (t.trials < _MAX_TRIALS), attempt, start)
