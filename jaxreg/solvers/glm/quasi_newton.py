"""Solves a likelihood with a piecewise smooth penalty at one λ, on a few hundred columns.

A step costs one product with X and one with X'. It moves along the support, stops each coefficient
that reaches a kink, and lets in those that violate their conditions. The Hessian, which costs
dozens of steps, is taken afresh only once slow steps have wasted as much.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.designs import Design
from jaxreg.linalg import divide_or_zero, drift, epsilon, matmul, safe_sqrt
from jaxreg.penalties import Face, PiecewiseSmooth
from jaxreg.runtime import loops, on_accelerator, single_kernel
from jaxreg.shapes import Flag, Number, PerColumn, PyTree, Scalar, Square
from jaxreg.solvers.descent.newton import project
from jaxreg.solvers.glm.curvature import Secants, hessian_at, is_only_bounded
from jaxreg.solvers.glm.smooth import Smooth
from jaxreg.solvers.tableau import Deferred, Tableau, unswept

# A coefficient enters at this share of a coordinate step, which only gives it a direction.
_SEED = 0.01
# A step is slow if it leaves more than this share of the error.
_SLOW = 0.15
# A Hessian costs about one step for each so many columns.
_COLUMNS_PER_STEP = 12
# Up to this size of X, one kernel on one core is quicker than dispatching each operation.
_FUSED_ELEMENTS = 1 << 20
# Up to this many variables, an accelerator factors a new Hessian sooner than it updates the old.
_ALWAYS_FRESH = 128
_LONG_SOLVE = 12
_MAX_STALLS = 8
_MAX_TRIALS = 40
_CAUTIOUS_DAMPING = 100


class Iterate(NamedTuple):
    """Coefficients and intercepts, with their predictions, loss and negative gradient."""

    model: Array
    prediction: Array
    loss: Scalar
    pull: Array
    correlation: Array


class Memory(NamedTuple):
    """What one step leaves for the next, at any λ.

    Attributes:
        bend: The penalty's curvature that `tableau` includes.
        debt: The slow steps since `hessian` was taken, in units of its cost.
    """

    hessian: Square
    diagonal: Array
    tableau: Tableau | Deferred
    bend: PerColumn
    secants: Secants
    debt: Scalar

    @classmethod
    def blank(cls, model: Array, outputs: int) -> "Memory":
        """One that the first step replaces."""
        square = jnp.zeros((len(model),) * 2, model.dtype)
        tableau, debt = unswept(square), jnp.ones((), model.dtype)
        return cls(square, 0 * model, tableau, 0 * model[:-outputs], Secants.none(model), debt)


class Local(NamedTuple):
    """The problem on some columns. `norms` has each variable's, and 0 for one that cannot move."""

    smooth: Smooth
    design: Design
    penalty: PiecewiseSmooth
    norms: Array

    @classmethod
    def whole(cls, smooth: Smooth, penalty: PiecewiseSmooth) -> "Local":
        """On all the columns."""
        extra = 0, smooth.no_offset.size
        norms = jnp.pad(safe_sqrt(smooth.diagonal), extra, constant_values=smooth.intercept)
        return cls(smooth, smooth.problem.design, penalty, norms)

    @property
    def size(self) -> int:
        """How many of the variables are coefficients."""
        return len(self.norms) - self.smooth.no_offset.size

    def predict(self, model: Array) -> Array:
        """The linear prediction."""
        offset = model[self.size :].reshape(self.smooth.no_offset.shape)
        return self.design.fitted(model[: self.size].reshape(*offset.shape, -1)) + offset[..., None]

    def correlate(self, pull: Array) -> Array:
        """The negative gradient, given that in the predictions."""
        both = jnp.append(self.design.correlations(pull), pull.sum(-1))
        return jnp.where(self.norms > 0, both, 0)

    def violation(self, point: Iterate, lam: Scalar) -> Array:
        """How far each variable is from its conditions, as a correlation with a unit column."""
        coef, (slopes, rest) = point.model[: self.size], jnp.split(point.correlation, [self.size])
        both = jnp.append(self.penalty.violation(coef, slopes, lam), jnp.abs(rest))
        return divide_or_zero(both, self.norms)

    def near_entering(self, point: Iterate, lam: Scalar) -> Array:
        """The coefficients that are in the model, or would enter it at `lam`."""
        urge = (self.violation(point, lam) + jnp.abs(point.model))[: self.size]
        return (self.penalty.pooled(urge) > 0) & (self.norms[: self.size] > 0)


class Goal(NamedTuple):
    """When to stop: `scale` is the size of the null model's slopes, and `unit` its objective."""

    tol: Number
    scale: Scalar
    unit: Scalar
    curvature: Scalar

    def noise(self, length: Scalar) -> Scalar:
        """The round-off in a violation, for a model of this L1 length."""
        return 4 * epsilon(length) * length * self.curvature

    def wanted(self, length: Scalar) -> Scalar:
        """A violation costs the objective its size times the model's length."""
        return self.tol / 8 / jnp.maximum(1 / self.scale, length / self.unit)

    def allowed(self, length: Scalar) -> Scalar:
        """The violation at which to stop."""
        return self.wanted(length) + self.noise(length)


class _State(NamedTuple):
    """`admits` is whether coefficients may enter, and `cautious` whether a direction has failed."""

    point: Iterate
    memory: PyTree
    violation: Array
    least: Scalar
    guessing: Array
    admits: Array
    cautious: Flag
    stalls: Scalar
    steps: Scalar


def solve(
    local: Local,
    lam: Scalar,
    start: Iterate,
    guess: Array,
    memory: Memory,
    goal: Goal,
    budget: Scalar,
) -> tuple[Iterate, Memory, Scalar]:
    """The solution, and the steps taken. The first is along `guess`, unless that is zero."""

    def allowed(point: Iterate) -> Scalar:
        return goal.allowed(matmul(local.norms, jnp.abs(point.model)))

    def unfinished(state: _State) -> Flag:
        patience = _MAX_STALLS * (3 if is_only_bounded(local.smooth, local.design) else 1)
        within = (state.stalls < patience) & (state.steps < budget)
        return within & (state.violation.max() > allowed(state.point))

    violation, zero, no = local.violation(start, lam), jnp.int32(0), jnp.bool_(False)
    first = _State(start, memory, violation, violation.max(), guess.any(), ~no, no, zero, zero)
    end = loops.while_loop(
        unfinished, lambda state: _step(local, lam, guess, goal, allowed(state.point), state), first
    )
    return end.point, end.memory, end.steps


def opened_face(
    local: Local,
    lam: Scalar,
    point: Iterate,
    violation: Array,
    admits: Flag,
    allowed: Scalar,
    goal: Goal,
) -> tuple[Face, PerColumn, Array]:
    """The face once the coefficients that must enter have left their kinks; how far; and which."""
    penalty, size = local.penalty, local.size
    coef, varies = point.model[:size], local.norms[:size] > 0
    enters = ~penalty.face(coef, lam).free & admits
    enters &= penalty.pooled(jnp.where(enters, violation[:size], 0)) > allowed
    reach = divide_or_zero(_SEED * violation, local.norms * goal.curvature)[:size]
    # The second term lifts a coefficient clear of a bound.
    reach += 16 * epsilon(coef) * jnp.sign(reach) * jnp.abs(coef)
    # A bound is left inward, where the penalty may pull a coefficient against its correlation.
    way = jnp.sign(jnp.where(coef == 0, point.correlation[:size], -coef))
    seeds = jnp.where(enters, way * reach, 0)
    face = penalty.face(coef + seeds, lam)
    return face._replace(free=face.free & varies), seeds, enters


def _step(
    local: Local, lam: Scalar, guess: Array, goal: Goal, allowed: Scalar, state: _State
) -> _State:
    admits = state.admits & ~state.guessing
    free = local.penalty.face(state.point.model[: local.size], lam).free
    # A violation below the error on the support may be only an echo of that error. Correlated
    # columns would then enter by the dozen, and take a step each to leave.
    least = jnp.maximum(allowed, jnp.where(free, state.violation[: local.size], 0).max())
    opened = opened_face(local, lam, state.point, state.violation, admits, least, goal)
    memory = _renewed(local, opened[0], state)
    move = single_kernel(_moved) if local.design.size <= _FUSED_ELEMENTS else _moved
    state, secants, debt = move(local, lam, guess, goal, state, memory, *opened)
    return state._replace(memory=memory._replace(secants=secants, debt=debt))


def _moved(
    local: Local,
    lam: Scalar,
    guess: Array,
    goal: Goal,
    state: _State,
    memory: Memory,
    face: Face,
    seeds: PerColumn,
    enters: Array,
) -> tuple[_State, Secants, Scalar]:
    """The next state without its memory, whose matrices a kernel would copy; and what it learnt."""
    size, point = local.size, state.point
    direction, failed = _direction(local, face, point, memory)
    direction = jnp.where(state.guessing, guess, direction - jnp.pad(seeds, (0, len(guess) - size)))
    if local.smooth.loss.couples_outputs:
        # Nothing holds a common shift of the intercepts, so round-off would make it grow.
        direction = direction.at[size:].add(-direction[size:].mean())
    failed = failed & ~state.guessing
    target, dropped = _target(local, lam, state, memory, seeds, jnp.where(failed, 0, direction))
    new, length, gained = search(local, lam, point, target, goal)

    violation = local.violation(new, lam)
    error = violation.max()
    improved = gained | (error < 0.9 * state.least) | (dropped & ~enters.any())
    stalls = jnp.where(improved | state.guessing, 0, state.stalls + 1)
    on_face = jnp.where(memory.tableau.swept, violation, 0).max()
    slow = (on_face > _SLOW * state.violation.max()) & ~(dropped | state.guessing)
    afresh = ((length < 1) & ~state.guessing) | failed
    # Where the Hessian is only a bound, it is the secants that converge.
    afresh |= stalls >= (_MAX_STALLS if is_only_bounded(local.smooth, local.design) else 2)
    cost = 1 + local.design.shape[1] * local.smooth.no_offset.size / _COLUMNS_PER_STEP
    # A long solve is a sign of flat directions, along which an old Hessian is most wrong.
    charge = (1 + (state.steps // _LONG_SOLVE).astype(error.dtype)) / cost
    # The barrier keeps XLA from computing these again for each row of the memory.
    change = lax.optimization_barrier(
        (new.model - point.model, point.correlation - new.correlation)
    )
    secants = memory.secants.after(*change)
    debt = jnp.where(afresh, 1, memory.debt + jnp.where(slow, charge, 0))
    moved = state._replace(
        point=new,
        memory=None,
        violation=violation,
        least=jnp.where(state.guessing | enters.any(), error, jnp.minimum(error, state.least)),
        guessing=jnp.bool_(False),
        # Letting a coefficient straight back in would repeat the step that dropped it.
        admits=state.guessing | ~dropped | (on_face < _SLOW * error),
        cautious=failed | (state.cautious & (debt < 1)),
        stalls=stalls,
        steps=state.steps + 1,
    )
    return moved, jax.tree.map(lambda part: jnp.where(afresh, 0, part), secants), debt


def _is_always_fresh(local: Local) -> bool:
    return on_accelerator() and len(local.norms) <= _ALWAYS_FRESH


def _renewed(local: Local, face: Face, state: _State) -> Memory:
    """The memory with its tableau on this face, from a new Hessian if that is due."""
    memory, size = state.memory, local.size
    due = (memory.debt >= 1) & ~state.guessing

    def renew() -> tuple[Square, Array]:
        return hessian_at(local.smooth, local.design, state.point.prediction)

    fresh = _is_always_fresh(local)
    old = memory.hessian, memory.diagonal
    hessian, diagonal = renew() if fresh else loops.once_if(due, renew, old)
    # A concave penalty may leave no minimum. Its tangent then stands in, which lies above it.
    bend = jnp.where(state.cautious, jnp.maximum(face.curvature, 0), face.curvature)
    moved = jnp.abs(bend - memory.bend) > jnp.abs(memory.bend) / 4 + diagonal[:size] / 50
    stale = due | ((moved & face.free).any() & ~state.guessing)

    def restarted() -> tuple[Tableau | Deferred, PerColumn]:
        extra = (0, len(diagonal) - size)
        own = local.penalty.hessian(face._replace(curvature=bend), jnp.arange(size))
        ridge = drift(bend) * jnp.where(state.cautious, _CAUTIOUS_DAMPING, 1)
        # The floor keeps a step finite where every row's curvature has vanished.
        floor = epsilon(bend) * diagonal[size:].max() * local.norms**2
        ridge *= diagonal + jnp.pad(jnp.abs(bend), extra) + floor
        table = hessian + jnp.pad(own, extra) + jnp.diag(jnp.where(ridge > 0, ridge, 1))
        return unswept(table), bend

    # Without an intercept of its own, a partial likelihood still needs its columns centred.
    centres = local.smooth.intercept or local.smooth.loss.couples_rows
    free = jnp.pad(face.free, (0, len(diagonal) - size), constant_values=centres)
    tableau: Tableau | Deferred
    if fresh:
        tableau = Tableau.inverting(restarted()[0].table, free)
    else:
        tableau, bend = loops.once_if(stale, restarted, (memory.tableau, memory.bend))
        tableau = tableau.moved_to(jnp.where(state.guessing, tableau.swept, free))
    return Memory(hessian, diagonal, tableau, bend, memory.secants, jnp.where(due, 0, memory.debt))


def _direction(local: Local, face: Face, point: Iterate, memory: Memory) -> tuple[Array, Array]:
    """The quasi-Newton step on this face, and whether it fails to descend."""
    size, (moves, changes) = local.size, memory.secants
    descent = point.correlation - jnp.pad(face.gradient, (0, len(point.model) - size))
    descent = jnp.where(memory.tableau.swept, descent, 0)
    bent = jax.vmap(lambda move: local.penalty.bend(face, move))(moves[:, :size])
    changes += jnp.pad(bent, ((0, 0), (0, len(descent) - size)))
    if _is_always_fresh(local) and not is_only_bounded(local.smooth, local.design):
        direction = memory.tableau.solve(descent)
    else:
        direction = Secants(moves, changes).solve(memory.tableau, descent)
    return jnp.where(local.norms > 0, direction, 0), ~(matmul(direction, descent) > 0)


def _target(
    local: Local, lam: Scalar, state: _State, memory: Memory, seeds: PerColumn, direction: Array
) -> tuple[Array, Array]:
    """Where the step ends, and whether it dropped a coefficient.

    Dropping several at once can spoil it, which the old Hessian shows without a pass over X.
    """
    penalty, size, (model, _, _, _, correlation) = local.penalty, local.size, state.point
    ray, first_kink = project(penalty, lam, model[:size] + seeds, direction[:size])
    before = penalty.value(model[:size], lam)

    def at_length(length: Scalar) -> tuple[Array, Array]:
        coef, dropped = ray(length)
        return jnp.append(coef, model[size:] + length * direction[size:]), dropped

    def shorten(trial: tuple[Scalar, Array]) -> tuple[Scalar, Array]:
        length, target = trial[0], at_length(trial[0])[0]
        move = target - model
        gain = matmul(correlation - matmul(memory.hessian, move) / 2, move)
        gains = gain + before - penalty.value(target[:size], lam) > 0
        shorter = jnp.maximum(jnp.where(length > 0.2, length / 3, 0), first_kink)
        return jnp.where(gains, length, shorter), gains | (shorter <= first_kink)

    whole: tuple[Scalar, Array] = jnp.ones_like(lam), (first_kink >= 1) | state.guessing
    return at_length(loops.while_loop(lambda trial: ~trial[1], shorten, whole)[0])


class _Trial(NamedTuple):
    point: Iterate
    length: Scalar
    gain: Scalar
    trials: Scalar


def search(
    local: Local, lam: Scalar, point: Iterate, target: Array, goal: Goal
) -> tuple[Iterate, Scalar, Flag]:
    """Backs off until the objective does not rise. Says how far it went, and whether it fell."""
    size, prediction = local.size, local.predict(target)
    before = point.loss + local.penalty.value(point.model[:size], lam)
    length = matmul(local.norms, jnp.abs(point.model))
    round_off = 16 * epsilon(lam) * jnp.abs(before) + 4 * goal.noise(1 + length)

    def attempt(trial: _Trial) -> _Trial:
        length = trial.length / 4
        model, predicted = (
            jnp.where(length == 1, new, old + length * (new - old))
            for new, old in ((target, point.model), (prediction, point.prediction))
        )
        loss, pull = local.smooth.loss_and_pull(predicted)
        gain = before - loss - local.penalty.value(model[:size], lam)
        return _Trial(Iterate(model, predicted, loss, pull, model), length, gain, trial.trials + 1)

    def unfinished(trial: _Trial) -> Flag:
        return ~(trial.gain >= -round_off) & (trial.trials < _MAX_TRIALS)

    first = _Trial(point, jnp.full_like(lam, 4), jnp.full_like(lam, -jnp.inf), jnp.int32(0))
    new, length, gain, _ = loops.while_loop(unfinished, attempt, first)
    new = loops.select(gain >= -round_off, new, point)
    return new._replace(correlation=local.correlate(new.pull)), length, gain > round_off
