"""Checks that a user's penalty does what the solvers take for granted."""

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.linalg import half_digits
from jaxreg.losses import traceable
from jaxreg.penalties.base import Penalty
from jaxreg.runtime import program


@program()
def is_prox_of_value(penalty: Penalty, like: Array) -> Array:
    """Whether `prox` minimises what it should, on trial points. Raises for a wrong shape."""
    name, penalty = type(penalty).__name__, lax.stop_gradient(penalty)
    point = jnp.sin(jnp.arange(1, len(like) + 1, dtype=like.dtype) ** 2)

    def holds(trial: Array) -> Array:
        lam, step = trial
        # Other outputs of the prox meet any constraint, so none of them may do better.
        factors = jnp.array([1, 0.8, 0.95, 1.05, 1.25], like.dtype)
        with traceable(name):
            near = lax.map(lambda factor: penalty.prox(factor * point, lam, step), factors)
            if near.shape[1:] != point.shape:
                raise ValueError(f"{name}.prox must return an array shaped like its point.")
            values = lax.map(lambda coef: jnp.asarray(penalty.value(coef, lam)), near)
        if values.shape != factors.shape:
            raise ValueError(f"{name}.value must return one number: sum over the coefficients.")
        costs = ((near - point[None]) ** 2).sum(1) / (2 * step) + values
        return ~(costs.min() < costs[0] - max(half_digits(like), 1e-3) * jnp.abs(costs[0]))

    trials = jnp.array([[0.05, 4], [1, 0.25], [0.3, 1]], like.dtype)
    return lax.map(holds, trials).all() | (not penalty.convex)
