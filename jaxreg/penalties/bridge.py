"""The bridge penalty, a power of each magnitude (ESL 3.53)."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.linalg import half_digits, ratio_or
from jaxreg.penalties.base import Penalty
from jaxreg.runtime import loops
from jaxreg.shapes import Flag, Number

_MAX_NEWTON_STEPS = 100
# With q = 2 the default grid starts where a coefficient is shrunk by this factor.
_FIRST_SHRINKAGE = 100.0


class Bridge(Penalty):
    """lam · Σ factor_j·|β_j|^q for q > 0. Since q is traced, no solver may count on convexity."""

    q: Number = 0.5
    factor: Number = 1.0
    convex: ClassVar[bool] = False
    separable: ClassVar[bool] = True
    option_names = ("q",)
    df_is_trace = is_built_in = True

    @property
    def convex_here(self) -> Flag:
        return self.q >= 1

    def value(self, coef: Array, lam: Array) -> Array:
        return lam * (self.factor * _power(jnp.abs(coef), self.q)).sum()

    def prox(self, point: Array, lam: Array, step: Array) -> Array:
        size, strength = jnp.abs(point), step * lam * self.factor
        q = self.q * jnp.ones_like(size)
        kept = (size > 0) & ((q > 1) | (strength < _critical_strength(size, q)))
        size, strength = jnp.where(kept, size, 1), jnp.where(kept, strength, 0)

        # The answer is size·exp(s), where exp(s) + ratio·exp((q − 1)s) = 1.
        ratio = strength * q * size ** (q - 2)
        s = _log_shrinkage(*lax.stop_gradient((ratio, q)))
        for _ in range(2):  # Two Newton steps from the root carry its first three derivatives.
            s = s - _newton_step(s, ratio, q)
        return jnp.where(kept & (ratio < jnp.inf), point * jnp.exp(s), 0)

    def lam_max(self, correlation: Array, diagonal: Number = 1.0) -> Array:
        """The least `lam` at which no one coefficient gains by leaving zero.

        Above q = 1 there is none, and this is a `lam` that shrinks them all strongly.
        """
        size = ratio_or(jnp.abs(correlation), diagonal * jnp.ones_like(correlation), 0)
        q, moves = self.q * jnp.ones_like(size), size > 0
        size = jnp.where(moves, size, 1)
        strong = size ** (2 - q) / q * _FIRST_SHRINKAGE ** jnp.minimum(q - 1, 1)
        strength = jnp.where(q > 1, strong, _critical_strength(size, q))
        return ratio_or(diagonal * strength, jnp.where(moves, self.factor, 0), 0).max()

    def curvature(self, coef: Array) -> Array:
        """The second derivative at lam = 1 where that is positive, and otherwise zero."""
        bend = self.factor * self.q * jnp.maximum(self.q - 1, 0)
        return bend * _power(jnp.abs(coef), jnp.where(self.q > 1, self.q - 2, 0))


def _power(size: Array, exponent: Number) -> Array:
    """size^exponent, and zero with a finite derivative at zero."""
    return jnp.where(size > 0, jnp.where(size > 0, size, 1) ** exponent, 0)


def _critical_strength(size: Array, q: Array) -> Array:
    """For q ≤ 1, the t from which zero minimises (b − size)²/2 + t·|b|^q."""
    room = jnp.where(q < 1, 1 - q, 1)
    return size ** (2 - q) * jnp.where(q < 1, (2 * room) ** room / (1 + room) ** (1 + room), 1)


def _newton_step(s: Array, ratio: Array, q: Array) -> Array:
    own, pull = jnp.exp(s), ratio * jnp.exp((q - 1) * s)
    return ratio_or(own + (pull - 1), own + (q - 1) * pull, 0)


def _log_shrinkage(ratio: Array, q: Array) -> Array:
    """The largest root. The equation is convex in s, so Newton's method falls to it steadily."""

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        s, _, steps = state
        move = jnp.maximum(_newton_step(s, ratio, q), 0)
        return s - move, (move > half_digits(s)).any(), steps + 1

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        _, moving, steps = state
        return moving & (steps < _MAX_NEWTON_STEPS)

    start = jnp.where((q > 1) & (ratio > 1), -jnp.log(ratio) / (q - 1), 0)
    return loops.while_loop(unfinished, step, (start, jnp.bool_(True), jnp.int32(0)))[0]
