"""The rule for one step, and what a walk records."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg.core import GramProblem, Problem
from jaxreg.linalg import divide_or_zero
from jaxreg.runtime import argmax_magnitude, at


class Rule(NamedTuple):
    """How to step and when to stop.

    Attributes:
        step_size: ε, or None to step by the simple regression coefficient.
        tol: The path ends when no column's correlation with the residual, measured against the
            norm of y, is above this.
        max_iter: The most steps to take.
    """

    step_size: Array | None
    tol: Array
    max_iter: Array


class Stages(NamedTuple):
    """Models on the path, with the steps taken and the L1 distance travelled to reach them."""

    coef: Array
    steps: Array
    arc_length: Array
    reached: Array


class Walk(NamedTuple):
    """A point on the path. The next step adds `move` to `column`; `move` is 0 at the end."""

    coef: Array
    correlations: Array
    steps: Array
    arc_length: Array
    size: Array
    column: Array
    move: Array


class Chooser(NamedTuple):
    """A column may move if its correlation is above its `floor`."""

    floor: Array
    priority: Array
    reciprocal: Array
    step_size: Array | None

    @classmethod
    def of(cls, problem: Problem, rule: Rule) -> "Chooser":
        """The rule for these columns."""
        diagonal = problem.diagonal
        floor = rule.tol * jnp.sqrt(problem.yy) * jnp.sqrt(diagonal)
        reciprocal = divide_or_zero(1, diagonal)
        if rule.step_size is None:
            return cls(floor, jnp.sqrt(reciprocal), reciprocal, None)
        # Below this a step overshoots by so much that the RSS rises, and the path would oscillate.
        floor = jnp.maximum(floor, rule.step_size * diagonal / 2 * (1 + rule.tol))
        return cls(floor, jnp.ones_like(diagonal), reciprocal, rule.step_size)

    def next_step(self, correlations: Array) -> tuple[Array, Array]:
        """The column and its move, which is 0 at the end."""
        strength = jnp.abs(correlations)
        scores = jnp.where(strength > self.floor, strength * self.priority, 0)
        column = argmax_magnitude(scores)
        parts = correlations, self.floor, self.reciprocal
        return column, self.move(*(at(part, column) for part in parts))

    def rounded(self, coef: Array) -> Array:
        """A coefficient that has walked back to zero must not keep the round-off of its trip."""
        return coef if self.step_size is None else jnp.round(coef / self.step_size) * self.step_size

    def move(self, correlation: Array, floor: Array, reciprocal: Array | int) -> Array:
        """The step of a column with this correlation."""
        if self.step_size is None:
            move = correlation * reciprocal
        else:
            move = jnp.sign(correlation) * self.step_size
        return jnp.where(jnp.abs(correlation) > floor, move, 0)


def gram_row_of(problem: Problem, column: Array) -> Array:
    if isinstance(problem, GramProblem):
        return at(problem.gram, column)
    return problem.design.correlations(problem.design.column(column) * problem.w)
