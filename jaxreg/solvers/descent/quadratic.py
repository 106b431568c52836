"""The squared loss, laid out so that work on a few coefficients touches only their columns.

With K outputs the coefficients are one flat vector, output after output.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxreg.core import Problem, RowProblem
from jaxreg.designs import Design, Gram
from jaxreg.linalg import (
    FEW_COLUMNS,
    Subset,
    aligned_to,
    divide_or_zero,
    epsilon,
    irregular,
    matmul,
)
from jaxreg.runtime import at, loops, on_accelerator, put, single_kernel

_ROUND_OFF_ULPS = 4
_POWER_STEPS = 12


@dataclasses.dataclass(frozen=True)
class Quadratic:
    """A least-squares problem as `remainder = target − design @ coef`.

    For a Gram problem the remainder is the correlation itself. Otherwise it is the weighted
    residual.

    Attributes:
        design: (q, p), the Gram matrix or the weighted X.
        target: (K, q).
        xy: (K·p,), the correlations at zero.
        diagonal: (K·p,), the diagonal of the Hessian.
        yy: Twice the loss at zero.
    """

    design: Design
    target: Array
    xy: Array
    diagonal: Array
    yy: Array

    @classmethod
    def of(cls, problem: Problem) -> "Quadratic":
        """The layout for `problem`."""
        design, target = problem.design, problem.xy
        if isinstance(problem, RowProblem):
            root = jnp.sqrt(problem.w)
            design, target = design.weighted(root), (problem.y.T * aligned_to(problem.y, root)).T
        target = jnp.atleast_2d(target.T)
        diagonal = jnp.tile(problem.diagonal, len(target))
        # Were X'y taken from `design`, XLA would transpose X a second time inside the product.
        return cls(design, target, problem.xy.T.ravel(), diagonal, problem.yy.sum())

    @property
    def rank_bound(self) -> int:
        """The Hessian's rank for one output is at most this."""
        return min(self.design.shape)

    @property
    def is_gram(self) -> bool:
        """Whether the remainder is the correlation."""
        return isinstance(self.design, Gram)

    @property
    def is_small(self) -> bool:
        """Whether it is quickest to take all the columns at once."""
        return self.is_gram and len(self.target) == 1 and len(self.diagonal) <= FEW_COLUMNS

    def read(self, remainder: Array, i: Array) -> Array:
        """The correlation of coefficient `i`."""
        output, column = self._place(i)
        part = remainder[0] if output is None else at(remainder, output)
        return at(part, column) if self.is_gram else matmul(self.design.column(column), part)

    def moved(self, remainder: Array, i: Array, change: Array) -> Array:
        """The remainder after coefficient `i` grows by `change`."""
        output, column = self._place(i)
        shift = change * self.design.column(column)
        if output is None:
            return remainder - shift[None]
        return put(remainder, output, at(remainder, output) - shift)

    def remainder(self, coef: Array, within: Subset | None, start: Array | None = None) -> Array:
        """The remainder of `coef`, which is zero outside `within`. Can run inside a kernel."""
        start = self.target if start is None else start
        if self.is_small:
            return start - self.design.times(coef)[None]
        if within is None or on_accelerator():
            return start - self.design.fitted(coef.reshape(len(start), -1))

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
                every = self.design.transpose_times(remainder[0])
            else:
                every = self.design.correlations(remainder).ravel()
            return every if within is None else jnp.where(within.mask, every, 0)

        def fill(k: Array, correlation: Array) -> Array:
            i = at(within.positions, k)
            return put(correlation, i, self.read(remainder, i))

        return loops.fori_loop(0, within.size, fill, jnp.zeros_like(self.diagonal))

    def correlation(self, coef: Array, within: Subset | None, start: Array | None = None) -> Array:
        """The loss's negative gradient, among the coefficients `within`."""
        if within is None or self.is_small:
            return self.correlate(self.remainder(coef, None, start), within)
        return single_kernel(lambda: self.correlate(self.remainder(coef, within, start), within))()

    def product(self, direction: Array, within: Subset | None = None) -> Array:
        """The Hessian times `direction`, among the coefficients `within`."""
        return -self.correlation(direction, within, jnp.zeros_like(self.target))

    def hessian(self, index: Array) -> Array:
        """The Hessian on these coefficients."""
        output, column = self._place(index)
        if isinstance(self.design, Gram):
            block = self.design.restricted(column).matrix
        else:
            columns = self.design.picked(column)
            block = matmul(columns, columns.T)
        return block if output is None else jnp.where(output[None] == output[:, None], block, 0)

    def mean_square(self, coef: Array, remainder: Array) -> Array:
        """Twice the loss."""
        if not self.is_gram:
            return (remainder**2).sum()
        return jnp.maximum(self.yy - matmul(coef, (self.target + remainder).ravel()), 0)

    def noise(self, coef: Array) -> Array:
        """The round-off in each correlation."""
        return correlation_noise(self.diagonal, self.yy, coef)

    def _place(self, i: Array) -> tuple[Array | None, Array]:
        return (None, i) if len(self.target) == 1 else divmod(i, self.design.shape[1])


def correlation_noise(diagonal: Array, yy: Array, coef: Array) -> Array:
    """The round-off in each correlation, from the size of the terms that cancel in it."""
    norms = jnp.sqrt(diagonal)
    return _ROUND_OFF_ULPS * epsilon(coef) * norms * (jnp.sqrt(yy) + matmul(norms, jnp.abs(coef)))


def flat_correlation(smooth: Any, coef: Array) -> Array:
    """`smooth.correlation` for flat coefficients, whatever the number of outputs."""
    if isinstance(smooth, Problem) and smooth.yy.ndim:
        return smooth.correlation(coef.reshape(-1, len(smooth.diagonal)).T).T.ravel()
    return smooth.correlation(coef)


def safe_step(product: Callable[[Array], Array], like: Array) -> Array:
    """Half the reciprocal of the Hessian's largest eigenvalue, by the power method."""

    def multiply(_: Array, vector: Array) -> Array:
        return product(divide_or_zero(vector, jnp.abs(vector).max()))

    largest = jnp.abs(loops.fori_loop(0, _POWER_STEPS, multiply, irregular(like))).max()
    return 0.5 / jnp.where(largest > 0, largest, 1)
