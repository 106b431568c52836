"""Solves any smooth loss with a piecewise smooth penalty at one λ, by truncated Newton steps.

Conjugate gradients minimise the quadratic model on the support, and drop each coefficient that
they carry past a kink. Where that spoils a step the damping grows, until the columns act alone.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg.linalg import Approach, divide_or_zero, epsilon, matmul
from jaxreg.losses import Multinomial
from jaxreg.runtime import loops, single_kernel
from jaxreg.shapes import Flag, PerColumn, Scalar
from jaxreg.solvers.audit import looseness
from jaxreg.solvers.descent.newton import project
from jaxreg.solvers.glm.quasi_newton import Goal, Iterate, Local, opened_face, search
from jaxreg.solvers.matrix_free.hessian import Hessian

# A step on an untried face aims to leave this share of the error. Each success squares the share.
_FIRST_FORCING = 0.02
_FIRST_DAMPING = 1e-3
# A concave penalty may cancel this much of a coefficient's own curvature in the model.
_MOST_CANCELLED = 0.9
_MAX_PRODUCTS, _MAX_STEPS, _MAX_STALLS = 2000, 500, 8


class _State(NamedTuple):
    point: Iterate
    violation: Array
    least: Scalar
    damping: Scalar
    forcing: Scalar
    guessing: Flag
    stalls: Scalar
    steps: Scalar
    products: Scalar


def solve(
    local: Local, lam: Scalar, start: Iterate, guess: Array, goal: Goal, budget: Scalar
) -> tuple[Iterate, Scalar]:
    """The solution, and the products taken. The first step is along `guess`, unless that is 0."""
    size, penalty = local.size, local.penalty
    norms, one = local.norms[:size], jnp.ones_like(lam)
    # No factorisation will check the answer. So the error must be small beside the penalty's
    # threshold too, and where there is none, as small as round-off lets it be.
    faint = epsilon(lam) * goal.scale
    strict = jnp.sqrt(goal.tol) / 8 * faint / looseness(penalty, lam[None], norms, faint[None])[0]
    strict = jnp.where((penalty.unpenalized(norms) & (norms > 0)).any() | ~(strict > 0), 0, strict)

    def allowed(point: Iterate) -> Scalar:
        lengths = local.norms * jnp.abs(point.model)
        noise = 2 * faint + goal.noise(jnp.sqrt(matmul(lengths, lengths)))
        return jnp.minimum(goal.wanted(lengths.sum()), strict) + noise

    def unfinished(state: _State) -> Flag:
        within = (state.stalls < _MAX_STALLS) & (state.steps < _MAX_STEPS)
        return within & (state.products < budget) & (state.violation.max() > allowed(state.point))

    def step(state: _State) -> _State:
        point, enough, before = state.point, allowed(state.point), state.violation.max()
        aim = jnp.maximum(state.forcing * before, enough / 2)

        def along_guess() -> tuple[Array, Scalar]:
            coef = project(penalty, lam, point.model[:size], guess[:size])[0](one)[0]
            return jnp.append(coef, point.model[size:] + guess[size:]), jnp.int32(0)

        def by_newton() -> tuple[Array, Scalar]:
            face, seeds, _ = opened_face(local, lam, point, state.violation, True, enough, goal)
            hessian = Hessian.at(local, face, point.prediction)
            bend = jnp.maximum(face.curvature, -_MOST_CANCELLED * hessian.diagonal[:size])
            hessian = dataclasses.replace(
                hessian,
                face=hessian.face._replace(curvature=bend),
                damping=hessian.damping + state.damping * goal.curvature * local.norms**2,
            )
            limit = jnp.minimum(_MAX_PRODUCTS, budget - state.products)
            return _target(hessian, lam, point, seeds, aim, limit)

        target, products = loops.cond(state.guessing, along_guess, by_newton)
        new, length, gained = search(local, lam, point, target, goal)
        violation = local.violation(new, lam)
        error, whole = violation.max(), (length == 1) | state.guessing
        on_aim = whole & (error <= 3 * aim) & ~state.guessing
        eased = state.damping / jnp.where(error < before / 8, 100 * one, 4)
        return _State(
            point=new,
            violation=violation,
            least=jnp.where(state.guessing, error, jnp.minimum(error, state.least)),
            damping=jnp.where(whole, eased, jnp.maximum(10 * state.damping, _FIRST_DAMPING)),
            forcing=jnp.where(on_aim, jnp.maximum(state.forcing**2, 1e-6), _FIRST_FORCING),
            guessing=jnp.bool_(False),
            stalls=jnp.where(gained | (error < 0.9 * state.least), 0, state.stalls + 1),
            steps=state.steps + 1,
            products=state.products + products + 1,
        )

    violation, zero = local.violation(start, lam), jnp.int32(0)
    rates = 0 * one, _FIRST_FORCING * one
    first = _State(start, violation, violation.max(), *rates, guess.any(), zero, zero, zero)
    end = loops.while_loop(unfinished, step, first)
    return end.point, end.products


class _Descent(NamedTuple):
    """Conjugate gradients, whose solution is the move.

    Attributes:
        free, anchors: The variables that still move, and where the others are held.
        excess, kinks: How far back each must come to the kink that it has passed, and that kink.
    """

    approach: Approach
    free: Array
    anchors: Array
    excess: Array
    kinks: Array
    finished: Flag


def _target(
    hessian: Hessian, lam: Scalar, point: Iterate, seeds: PerColumn, aim: Scalar, limit: Scalar
) -> tuple[Array, Scalar]:
    """Where the model's gradient is within `aim`, and the products that it took to get there."""
    local, model, precondition = hessian.local, point.model, hessian.preconditioner()
    size, extra = local.size, (0, len(model) - local.size)
    per_norm = divide_or_zero(1, local.norms)

    def advance(state: _Descent) -> _Descent:
        move, residual, direction, old_energy, steps = state.approach
        smoothed = jnp.where(state.free, precondition(residual), 0)
        energy = matmul(smoothed, residual)
        # Stopping a coefficient restarts the search, so it waits until the overshoot matters more
        # than what is left to gain.
        stops = matmul(hessian.diagonal * state.excess, state.excess) > energy
        direction = smoothed + divide_or_zero(energy, old_energy) * direction
        direction = jnp.where(stops, state.excess, direction)
        image = hessian.times(direction)
        bend = matmul(direction, image)
        length = jnp.where(stops | ~(bend > 0), 1, divide_or_zero(energy, bend))
        stopped = stops & (state.excess != 0)
        free, move = state.free & ~stopped, move + length * direction
        residual = jnp.where(free, residual - length * image, 0)
        reach, kinks = local.penalty.next_kink(model[:size] + seeds, move[:size] - seeds, lam)
        passed, kinks = free & jnp.pad(reach < 1, extra), jnp.pad(kinks, extra)
        excess = jnp.where(passed, kinks - model - move, 0)
        worst = (
            jnp.maximum(jnp.abs(residual), hessian.diagonal * jnp.abs(excess)) * per_norm
        ).max()
        return _Descent(
            Approach(move, residual, direction, jnp.where(stops, 0, energy), steps + 1),
            free,
            jnp.where(stopped, state.kinks, state.anchors),
            excess,
            kinks,
            ~(worst > aim) | ~(stops | (bend > 0)) | (steps + 1 >= limit),
        )

    # The face's gradient is that at the seeds, and the move is from the point itself.
    rhs = point.correlation - jnp.pad(hessian.face.gradient, extra)
    rhs = jnp.where(hessian.free, rhs + hessian.of_penalty(jnp.pad(seeds, extra)), 0)
    start = _Descent(Approach.start(rhs), hessian.free, model, 0 * rhs, model, jnp.bool_(False))
    # A sparse product runs on one core, so the vectors are best kept in that core's cache.
    loop = single_kernel(loops.while_loop) if local.design.is_sparse else loops.while_loop
    end = loop(lambda state: ~state.finished, advance, start)
    move = end.approach.solution
    if isinstance(local.smooth.loss, Multinomial):
        # Nothing holds a common shift of the intercepts, so round-off would make it grow.
        move = move.at[size:].add(-move[size:].mean())
    target = jnp.where(end.excess != 0, end.kinks, jnp.where(end.free, model + move, end.anchors))
    return jnp.where(jnp.isfinite(target).all(), target, model), end.approach.steps
