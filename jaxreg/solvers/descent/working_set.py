"""Solves at one λ, in rounds: choose a working set, descend, finish by Newton, check everything."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg.core import Problem
from jaxreg.linalg import Subset, divide_or_zero, epsilon, matmul, ratio_or, subset, tolerance
from jaxreg.penalties import GroupNorms, Penalty, PiecewiseSmooth
from jaxreg.runtime import loops, on_accelerator, single_kernel
from jaxreg.shapes import Number
from jaxreg.solvers.descent.coordinate import coordinate_descent
from jaxreg.solvers.descent.fixed_point import fixed_point_newton
from jaxreg.solvers.descent.newton import newton
from jaxreg.solvers.descent.proximal import coordinate_steps, proximal_gradient
from jaxreg.solvers.descent.quadratic import Quadratic, safe_step
from jaxreg.solvers.descent.support import ladder
from jaxreg.solvers.gap import duality_gap

DEFAULT_MAX_ITER = 100_000
_MAX_STALLS = 3
# A column this close to entering joins the working set, which often saves a round.
_NEARLY_ACTIVE = 0.9
_LEAST_NEWCOMERS = 32
_MAX_CUTS = 30
_HASTY_ROUNDS = 6


class Settings(NamedTuple):
    """How to solve.

    Attributes:
        tol: The gap to reach; None is 1e-8 in float64 and 1e-4 in float32.
        max_iter: The most sweeps, gradient steps and Newton steps for one λ.
        solver: "cd", "prox", or "auto", which is "cd" on a CPU if the penalty allows it.
        coarse: Whether to trade speed for a smaller program.
        width: If positive, a screened path is continued in blocks of this many columns.
    """

    tol: Number | None = None
    max_iter: Number | None = None
    solver: str = "auto"
    coarse: bool = False
    width: int = 0

    @property
    def budget(self) -> Array:
        """`max_iter` as a count."""
        limit = DEFAULT_MAX_ITER if self.max_iter is None else self.max_iter
        return jnp.minimum(limit, 2**30).astype(jnp.int32)


class Iterate(NamedTuple):
    """Coefficients, with their correlations and twice their loss."""

    coef: Array
    correlation: Array
    mean_square: Array


class _Progress(NamedTuple):
    point: Iterate
    steps: Array
    stalls: Array
    rounds: Array
    finished: Array


@dataclasses.dataclass(frozen=True)
class Rounds:
    """One loss and penalty, with what is fixed along their path."""

    loss: Quadratic
    penalty: Penalty
    tol: Number
    max_iter: Array
    by_coordinate: bool
    sizes: tuple[int, ...]
    safe_step: Array | None

    @classmethod
    def of(cls, problem: Problem, penalty: Penalty, settings: Settings) -> "Rounds":
        """Prepares to solve."""
        loss, described = Quadratic.of(problem), isinstance(penalty, PiecewiseSmooth)
        splits = penalty.separable or type(penalty) is GroupNorms
        if settings.solver == "cd" and not splits:
            raise ValueError(
                f'solver="cd" needs a separable penalty, which {type(penalty).__name__} is not. '
                'Use solver="prox".'
            )
        # Coordinate steps are longer, so they escape more of a non-convex penalty's local minima.
        prefers_cd = splits and not (on_accelerator() and penalty.convex)
        return cls(
            loss,
            penalty,
            tolerance(settings.tol, loss.yy),
            settings.budget,
            by_coordinate=settings.solver == "cd" or (settings.solver == "auto" and prefers_cd),
            sizes=ladder(len(loss.diagonal), loss.rank_bound, settings.coarse or not described),
            safe_step=None if described else safe_step(loss.product, loss.diagonal),
        )

    def evaluate(self, coef: Array, within: Subset | None = None) -> Iterate:
        """One pass over all the columns."""
        if within is None or self.loss.is_small:
            remainder = self.loss.remainder(coef, None)
        else:
            remainder = single_kernel(self.loss.remainder)(coef, within)
        return Iterate(coef, self.loss.correlate(remainder), self.loss.mean_square(coef, remainder))

    def solve(self, lam: Array, guess: Iterate, steps: Array, far: Array) -> tuple[Iterate, Array]:
        """Solves from `guess`, whose correlations may be estimates, with `steps` spent already.

        The test is on each coefficient's optimality, relative to its own correlation. That is
        stricter than the gap, which any close fit passes when λ is small. `far` says that the
        guess is from a much larger λ, so that many columns have yet to enter.
        """

        def advance(state: _Progress) -> _Progress:
            hasty = far & (state.rounds < _HASTY_ROUNDS) & (state.stalls == 0)
            point, spent = self._round(lam, state.point, self.max_iter - state.steps, hasty)
            allowance = self._allowance(point.coef, point.correlation)
            optimal = ~(self._violation(lam, point) > allowance).any()
            gained = (state.rounds == 0) | self._gained(lam, state.point, point)
            stalls, steps = jnp.where(gained, 0, state.stalls + 1), state.steps + spent
            finished = optimal | (stalls >= _MAX_STALLS) | (steps >= self.max_iter)
            return _Progress(point, steps, stalls, state.rounds + 1, finished)

        start = _Progress(guess, steps, jnp.int32(0), jnp.int32(0), jnp.bool_(False))
        end = loops.while_loop(lambda state: ~state.finished, advance, start)
        return self._without_dust(lam, end.point), end.steps

    def error(self, lam: Array, point: Iterate) -> Array:
        """The relative duality gap if there is one, and otherwise the relative violation."""
        loss, penalty = self.loss, self.penalty
        if penalty.convex and isinstance(penalty, PiecewiseSmooth):
            return duality_gap(penalty, lam, *point, loss.diagonal, loss.yy)
        stiffness = 1 / coordinate_steps(loss, penalty)
        diagonal = jnp.where(loss.diagonal > 0, loss.diagonal, stiffness)
        # A step shared with far larger columns is so short that round-off hides this much.
        hidden = epsilon(diagonal) * jnp.abs(point.coef) * jnp.maximum(stiffness - diagonal, 0)
        unit = jnp.sqrt(loss.yy) * jnp.sqrt(diagonal)
        return divide_or_zero(self._violation(lam, point) + hidden, unit).max()

    def _round(
        self, lam: Array, point: Iterate, budget: Array, hasty: Array
    ) -> tuple[Iterate, Array]:
        loss, penalty = self.loss, self.penalty
        descend: Any = coordinate_descent if self.by_coordinate else proximal_gradient
        if isinstance(penalty, PiecewiseSmooth):
            working, crowded = self._working_set(penalty, lam, point)
            coef, first = descend(loss, penalty, lam, point.coef, working, budget)
            # With columns still waiting to enter, an exact fit on these would be thrown away.
            rest = jnp.where(hasty & crowded & penalty.convex, 0, budget - first)
            coef, second = newton(
                loss, penalty, lam, coef, working, rest, self._allowance, self.sizes
            )
            return self.evaluate(coef, working), first + second
        assert self.safe_step is not None
        every = subset(loss.diagonal > 0) if self.by_coordinate else None
        coef, first = descend(loss, penalty, lam, point.coef, every, budget)
        coef, second = fixed_point_newton(
            loss, penalty, lam, coef, self.safe_step, budget - first, self.sizes
        )
        return self.evaluate(coef), first + second

    def _working_set(
        self, penalty: PiecewiseSmooth, lam: Array, point: Iterate
    ) -> tuple[Subset, Array]:
        """The support and the columns that most want to enter, and whether any was left out."""
        varies = self.loss.diagonal > 0
        # The order in which columns enter would choose among a concave penalty's minima.
        if self.loss.is_small and penalty.convex:
            return subset(varies), jnp.bool_(False)
        active = penalty.pooled(jnp.abs(point.coef)) > 0
        limit = jnp.maximum(_LEAST_NEWCOMERS, active.sum() // 2)

        def urge(lam: Array) -> Array:
            violation = penalty.violation(point.coef, point.correlation, lam)
            wanted = ~active & (violation > self.loss.noise(point.coef))
            return penalty.pooled(jnp.where(wanted, violation / jnp.sqrt(self.loss.diagonal), 0))

        # Columns that are only close to entering must never crowd out one that has to.
        nearly = urge(_NEARLY_ACTIVE * lam)
        score = jnp.where((nearly > 0).sum() <= limit, nearly, urge(lam))

        # Raising the cut to the mean score about halves the list, and needs no sort.
        def raise_cut(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            cut, count, cuts = state
            cut = jnp.minimum(
                jnp.where(score >= cut, score, 0).sum() / count.astype(score.dtype), best
            )
            return cut, (score >= cut).sum(), cuts + 1

        def too_many(state: tuple[Array, Array, Array]) -> Array:
            cut, count, cuts = state
            return (count > limit) & (cut < best) & (cuts < _MAX_CUTS)

        best = score.max()
        start = 0 * best, (score > 0).sum(), jnp.zeros((), jnp.int32)
        cut, _, _ = loops.while_loop(too_many, raise_cut, start)
        return subset(varies & (active | ((score > 0) & (score >= cut)))), cut > 0

    def _violation(self, lam: Array, point: Iterate) -> Array:
        if isinstance(self.penalty, PiecewiseSmooth):
            return self.penalty.violation(point.coef, point.correlation, lam)
        # The fixed points of a non-convex prox depend on the step.
        long = self.penalty.convex or self.by_coordinate
        step: Any = coordinate_steps(self.loss, self.penalty) if long else self.safe_step
        moved = self.penalty.prox(point.coef + step * point.correlation, lam, step)
        return (jnp.abs(moved - point.coef) / step).astype(point.coef.dtype)

    def _allowance(self, coef: Array, correlation: Array) -> Array:
        size, noise = jnp.abs(correlation), self.loss.noise(coef)
        if isinstance(self.penalty, PiecewiseSmooth):
            # Large coefficients magnify their violations in the gap, so those get less room.
            norms = jnp.sqrt(self.loss.diagonal)
            room = ratio_or(self.tol / 4 * self.loss.yy, matmul(norms, jnp.abs(coef)), 0) * norms
            noise = jnp.where(coef != 0, jnp.minimum(noise, room), noise)
            members = self.penalty.pooled(jnp.ones_like(size))
            return self.tol * self.penalty.pooled(size) / jnp.maximum(8, 2 * members) + noise
        return self.tol / 8 * size.max() + noise.max()

    def _gained(self, lam: Array, old: Iterate, new: Iterate) -> Array:
        """Whether the objective fell by more than round-off."""
        move, value = new.coef - old.coef, self.penalty.value(new.coef, lam)
        gain = matmul(old.correlation + new.correlation, move) / 2
        gain += self.penalty.value(old.coef, lam) - value
        round_off = matmul(self.loss.noise(new.coef), jnp.abs(move))
        return gain > round_off + 16 * epsilon(move) * jnp.abs(value)

    def _without_dust(self, lam: Array, point: Iterate) -> Iterate:
        """Zeroes the coefficients that only round-off let in, as it may at λ_max."""
        noise = self.loss.noise(point.coef)
        dust = jnp.abs(point.coef) * self.loss.diagonal < noise
        cleared = point._replace(coef=jnp.where(dust, 0, point.coef))
        # Many small coefficients that matter together, as in a wide ridge fit, are not dust.
        norms = jnp.sqrt(self.loss.diagonal)
        shift = norms * matmul(norms, jnp.abs(point.coef - cleared.coef))
        harmless = (self._violation(lam, cleared) < 2 * noise) & (shift < 4 * noise)
        return point._replace(coef=jnp.where(harmless, cleared.coef, point.coef))
