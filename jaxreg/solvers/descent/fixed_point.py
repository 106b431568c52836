"""Newton's method for a penalty known only by its value and its proximal map.

A solution is a fixed point of b ↦ prox(b + t·c(b)), where c is the loss's negative gradient. With
J the Jacobian of the prox and H the loss's Hessian, a change r in that map moves the fixed point
by d = r + J(I − tH)d. Writing d = r + Ju makes the system symmetric:

    (J − J² + t·JHJ) u = J(I − tH) r.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.linalg import drift, epsilon, irregular, matmul, subset
from jaxreg.penalties import Penalty
from jaxreg.runtime import loops
from jaxreg.solvers.descent.quadratic import Quadratic
from jaxreg.solvers.descent.support import System, solve_on_support

_MAX_STEPS = 30
_SEARCH_STEPS = 56


@dataclasses.dataclass(frozen=True)
class FixedPoint:
    """The proximal gradient map, linearised where the prox's argument is `point`."""

    penalty: Penalty
    lam: Array
    point: Array
    step: Array
    hessian: Callable[[Array], Array]

    def jacobian(self, vector: Array) -> Array:
        """J times `vector`."""

        def prox(point: Array) -> Array:
            return self.penalty.prox(point, self.lam, self.step).astype(point.dtype)

        # Inside `shard_map`, a tangent must vary over the same mesh axes as its point.
        return jax.jvp(prox, (self.point,), (vector + jnp.zeros_like(self.point),))[1]

    def product(self, vector: Array) -> Array:
        """The symmetric matrix times `vector`."""
        image = self.jacobian(vector)
        return image - self.rhs(image)

    def rhs(self, change: Array) -> Array:
        """The right-hand side for a `change` in the map."""
        return self.jacobian(change - self.step * self.hessian(change))

    def system(self, diagonal: Array) -> System:
        """The matrix on the coefficients that the prox lets move. `diagonal` is that of H."""
        moves = jnp.abs(self.jacobian(irregular(self.point))) > 0
        return System(
            subset(moves),
            lambda index: dense_block(self.product, index, self.point),
            self.product,
            self.step * jnp.where(diagonal > 0, diagonal, diagonal.max()),
        )


def dense_block(product: Callable[[Array], Array], index: Array, like: Array) -> Array:
    """The rows and columns `index` of the symmetric matrix that `product` applies."""
    units = (index[:, None] == jnp.arange(len(like), dtype=index.dtype)[None]).astype(like.dtype)
    return jax.vmap(product)(units)[:, index]


class _Newton(NamedTuple):
    coef: Array
    damping: Array
    finished: Array
    steps: Array


def fixed_point_newton(
    loss: Quadratic,
    penalty: Penalty,
    lam: Array,
    coef: Array,
    step: Array,
    budget: Array,
    sizes: Sequence[int],
) -> tuple[Array, Array]:
    """Alternates a proximal gradient step of a safe length `step` with a Newton step.

    Returns the coefficients, which come from the prox and so have exact zeros, and the steps.
    """
    limit = jnp.minimum(budget, _MAX_STEPS)

    def descend(coef: Array) -> tuple[Array, Array]:
        point = coef + step * loss.correlation(coef, None)
        return point, penalty.prox(point, lam, step).astype(coef.dtype)

    def advance(state: _Newton) -> _Newton:
        point, base = descend(state.coef)
        linear, change = FixedPoint(penalty, lam, point, step, loss.product), base - state.coef
        system = linear.system(loss.diagonal)
        rhs = jnp.where(system.support.mask, linear.rhs(change), 0)
        direction = linear.jacobian(solve_on_support(system, rhs, sizes, state.damping))
        failed = ~jnp.isfinite(direction).all()
        direction = jnp.where(failed, 0, direction)
        length, gained = _search(loss, penalty, lam, base, direction)
        damping = jnp.where(failed, 100 * state.damping, state.damping)
        finished = jnp.where(failed, damping > 100, ~gained)
        return _Newton(base + length * direction, damping, finished, state.steps + 1)

    start = _Newton(coef, jnp.full_like(step, drift(coef)), jnp.bool_(False), jnp.int32(0))
    end = loops.while_loop(lambda s: ~s.finished & (s.steps < limit), advance, start)
    return descend(end.coef)[1], end.steps


def _search(
    loss: Quadratic, penalty: Penalty, lam: Array, coef: Array, direction: Array
) -> tuple[Array, Array]:
    """The step, and whether it gains more than round-off.

    If the full step fails, the best one is usually at a kink. Finding it closely lets the next
    prox land on that kink.
    """
    slope = matmul(loss.correlation(coef, None), direction)
    curvature = matmul(loss.product(direction), direction)
    before = penalty.value(coef, lam)
    round_off = 16 * epsilon(coef) * jnp.abs(before) + matmul(loss.noise(coef), jnp.abs(direction))

    def gain(length: Array) -> Array:
        after = penalty.value(coef + length * direction, lam)
        return length * (slope - length * curvature / 2) + (before - after)

    def narrow(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        inner = low + (high - low) * jnp.array([0.4, 0.6], coef.dtype)
        gains = jax.vmap(gain)(jnp.exp(inner))
        longer = jnp.isfinite(gains[1]) & (gains[1] >= gains[0])
        return jnp.where(longer, inner[0], low), jnp.where(longer, high, inner[1])

    one = jnp.ones_like(slope)
    trips = jnp.where(gain(one) >= -round_off, 0, _SEARCH_STEPS)
    low, high = loops.fori_loop(0, trips, narrow, (jnp.log(epsilon(coef) * one), 0 * one))
    length = jnp.exp(jnp.where(trips > 0, low, high))
    gained = gain(length)
    return jnp.where(gained >= -round_off, length, 0), gained > length * round_off
