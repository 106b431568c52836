"""The squared loss, laid out so that work on a few coefficients touches only their columns.

With K outputs the coefficients are one flat vector, output after output.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import loops
from jaxreg.core.kernels import at, put, single_kernel
from jaxreg.core.linalg import divide_or_zero, epsilon, matmul
from jaxreg.core.problem import GramProblem, Problem
from jaxreg.core.strategy import on_accelerator

_ROUND_OFF_ULPS = 4
_POWER_STEPS = 12


class Subset(NamedTuple):
    """Some coefficients, as a mask and as the first `size` entries of `positions`."""

    mask: Array
    positions: Array
    size: Array


def subset(mask: Array) -> Subset:
    """Lists the positions where `mask` holds, in order."""
    if on_accelerator():
        return Subset(mask, jnp.argsort(~mask).astype(jnp.int32), mask.sum(dtype=jnp.int32))

    def append(j: Array, listed: tuple[Array, Array]) -> tuple[Array, Array]:
        index, size = listed
        return put(index, size, j), size + at(mask, j)

    @single_kernel
    def listed() -> tuple[Array, Array]:
        empty = jnp.zeros(len(mask), jnp.int32), jnp.zeros((), jnp.int32)
        return loops.fori_loop(0, len(mask), append, empty)

    return Subset(mask, *listed())


@dataclasses.dataclass(frozen=True)
class Quadratic:
    """A least-squares problem as `remainder = target − coef @ rows`.

    For a Gram problem the remainder is the correlation itself. Otherwise it is the weighted
    residual, and `rows` holds the weighted columns of X, each of them contiguous.

    Attributes:
        rows: (p, q), where q is p or the number of rows of X.
        target: (K, q).
        xy: (K·p,), the correlations at zero.
        diagonal: (K·p,), the diagonal of the Hessian.
        yy: Twice the loss at zero.
    """

    rows: Array
    target: Array
    xy: Array
    diagonal: Array
    yy: Array
    is_gram: bool

    @classmethod
    def of(cls, problem: Problem) -> "Quadratic":
        """The layout for `problem`."""
        if isinstance(problem, GramProblem):
            rows, target = problem.gram, problem.xy
        else:
            columns, target = problem.weighted()
            # Flattening fixes the order in memory, which spares XLA a second copy to get it.
            rows = lax.optimization_barrier(columns.T.ravel()).reshape(columns.shape[::-1])
        target = jnp.atleast_2d(target.T)
        diagonal = jnp.tile(problem.diagonal, len(target))
        # Were this taken from `rows`, XLA would transpose X a second time inside the product.
        xy = problem.xy.T.ravel()
        return cls(rows, target, xy, diagonal, problem.yy.sum(), isinstance(problem, GramProblem))

    @property
    def rank_bound(self) -> int:
        """The Hessian's rank for one output is at most this."""
        return min(self.rows.shape)

    def read(self, remainder: Array, i: Array) -> Array:
        """The correlation of coefficient `i`."""
        output, column = self._place(i)
        part = remainder[0] if output is None else at(remainder, output)
        return at(part, column) if self.is_gram else matmul(at(self.rows, column), part)

    def moved(self, remainder: Array, i: Array, change: Array) -> Array:
        """The remainder after coefficient `i` grows by `change`."""
        output, column = self._place(i)
        shift = change * at(self.rows, column)
        if output is None:
            return remainder - shift
        return put(remainder, output, at(remainder, output) - shift)

    def remainder(self, coef: Array, within: Subset | None, start: Array | None = None) -> Array:
        """The remainder of `coef`, which is zero outside `within`. Can run inside a kernel."""
        start = self.target if start is None else start
        if within is None or on_accelerator():
            return start - matmul(coef.reshape(len(start), -1), self.rows)

        def subtract(k: Array, remainder: Array) -> Array:
            i = at(within.positions, k)
            return self.moved(remainder, i, at(coef, i))

        return loops.fori_loop(0, within.size, subtract, start)

    def correlate(self, remainder: Array, within: Subset | None = None) -> Array:
        """The correlations, and zero outside `within`. Can run inside a kernel."""
        if self.is_gram or within is None or on_accelerator():
            if self.is_gram:
                every = remainder.ravel()
            elif len(remainder) == 1:
                every = matmul(self.rows, remainder[0])
            else:
                every = matmul(remainder, self.rows.T).ravel()
            return every if within is None else jnp.where(within.mask, every, 0)

        def fill(k: Array, correlation: Array) -> Array:
            i = at(within.positions, k)
            return put(correlation, i, self.read(remainder, i))

        return loops.fori_loop(0, within.size, fill, jnp.zeros_like(self.diagonal))

    def correlation(self, coef: Array, within: Subset | None, start: Array | None = None) -> Array:
        """The loss's negative gradient, among the coefficients `within`."""
        if within is None:
            return self.correlate(self.remainder(coef, None, start))
        return single_kernel(lambda: self.correlate(self.remainder(coef, within, start), within))()

    def product(self, direction: Array, within: Subset | None = None) -> Array:
        """The Hessian times `direction`, among the coefficients `within`."""
        return -self.correlation(direction, within, jnp.zeros_like(self.target))

    def hessian(self, index: Array) -> Array:
        """The Hessian on these coefficients."""
        output, column = self._place(index)
        rows = self.rows.at[column].get(mode="promise_in_bounds")
        if self.is_gram:
            block = rows.at[:, column].get(mode="promise_in_bounds")
        else:
            block = matmul(rows, rows.T)
        return block if output is None else jnp.where(output == output[:, None], block, 0)

    def mean_square(self, coef: Array, remainder: Array) -> Array:
        """Twice the loss."""
        if not self.is_gram:
            return (remainder**2).sum()
        return jnp.maximum(self.yy - matmul(coef, (self.target + remainder).ravel()), 0)

    def noise(self, coef: Array) -> Array:
        """The round-off in each correlation."""
        return correlation_noise(self.diagonal, self.yy, coef)

    def _place(self, i: Array) -> tuple[Array | None, Array]:
        return (None, i) if len(self.target) == 1 else (i // len(self.rows), i % len(self.rows))


def correlation_noise(diagonal: Array, yy: Array, coef: Array) -> Array:
    """The round-off in each correlation, from the size of the terms that cancel in it."""
    norms = jnp.sqrt(diagonal)
    return _ROUND_OFF_ULPS * epsilon(coef) * norms * (jnp.sqrt(yy) + matmul(norms, jnp.abs(coef)))


def flat_correlation(smooth: Any, coef: Array) -> Array:
    """`smooth.correlation` for flat coefficients, whatever the number of outputs."""
    if isinstance(smooth, Problem) and smooth.yy.ndim:
        return smooth.correlation(coef.reshape(-1, len(smooth.diagonal)).T).T.ravel()
    return smooth.correlation(coef)


def irregular(like: Array) -> Array:
    """A fixed positive vector with no pattern that data is likely to share."""
    return 2 + jnp.sin(jnp.arange(len(like), dtype=like.dtype) ** 2)


def safe_step(product: Callable[[Array], Array], like: Array) -> Array:
    """Half the reciprocal of the Hessian's largest eigenvalue, by the power method."""

    def multiply(_: Array, vector: Array) -> Array:
        return product(divide_or_zero(vector, jnp.abs(vector).max()))

    largest = jnp.abs(loops.fori_loop(0, _POWER_STEPS, multiply, irregular(like))).max()
    return 0.5 / jnp.where(largest > 0, largest, 1)
