"""Least squares on the support of each model of a path."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.core import Problem
from jaxreg.linalg import cholesky_inverse, drift, subset, tolerance
from jaxreg.penalties import Lasso
from jaxreg.runtime import in_turn, loops, map_models
from jaxreg.shapes import Coefs, Flag, PerColumn, Scalar
from jaxreg.solvers.descent.path import Solved
from jaxreg.solvers.descent.quadratic import Quadratic
from jaxreg.solvers.descent.support import damped, on_rung, rungs
from jaxreg.solvers.descent.working_set import Settings
from jaxreg.solvers.gap import duality_gap
from jaxreg.solvers.implicit import with_derivative

_MAX_STEPS = 100


def refitted(problem: Problem, coefs: Coefs, settings: Settings) -> Solved:
    """From `coefs`, by Newton's steps with one factor each. No support may outnumber the rows."""
    zero, penalty = jnp.zeros(1, coefs.dtype), Lasso()
    limit = jnp.minimum(settings.budget, _MAX_STEPS)

    def refit(loss: Quadratic, start: PerColumn) -> tuple[PerColumn, Scalar, Scalar]:
        support = subset(start != 0)

        def on_slots(slots: int) -> tuple[PerColumn, Scalar]:
            index = support.positions[:slots]
            used = jnp.arange(slots, dtype=jnp.int32) < support.size
            inverse = cholesky_inverse(
                damped(loss.hessian(index), used, drift(start) * loss.diagonal[index])[0]
            )

            def step(state: tuple[PerColumn, Flag, Scalar]) -> tuple[PerColumn, Flag, Scalar]:
                coef, _, steps = state
                correlation = loss.correlation(coef, support)
                move = jnp.where(used, inverse(jnp.where(used, correlation[index], 0)), 0)
                unmet = (jnp.abs(correlation) > loss.noise(coef)).any()
                return coef.at[index].add(jnp.where(unmet, move, 0)), unmet, steps + 1

            first = start, jnp.bool_(True), jnp.int32(0)
            return loops.while_loop(lambda s: s[1] & (s[2] < limit), step, first)[::2]

        coef, steps = on_rung(rungs(loss.rank_bound, 8), support.size, on_slots)
        remainder = loss.remainder(coef, None)
        point = coef, loss.correlate(remainder) * (start != 0).astype(start.dtype)
        square = loss.mean_square(coef, remainder)
        return coef, steps, duality_gap(penalty, zero[0], *point, square, loss.diagonal, loss.yy)

    @in_turn
    def run() -> tuple[Coefs, Array, Array]:
        loss = Quadratic.of(problem)
        return map_models(lambda start: refit(loss, start), coefs)

    def differentiable(model: tuple[PerColumn, PerColumn]) -> PerColumn:
        start, coef = model
        return with_derivative(problem.scaled(start != 0), penalty, zero, coef[None])[0]

    coef, steps, gap = run()
    coef = map_models(differentiable, (jax.lax.stop_gradient(coefs), coef))
    return Solved(coef, gap <= tolerance(settings.tol, gap), steps, gap)
