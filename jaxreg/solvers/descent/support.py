"""Solves a symmetric system on the support, whose size is known only at run time.

Shapes are static, so the factorisation is compiled for a ladder of sizes and the least that fits
is run. A support beyond the ladder is solved by conjugate gradients, with no matrix at all.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.linalg import (
    Subset,
    attainable,
    cholesky_inverse,
    conjugate_gradients,
    divide_or_zero,
    half_digits,
    matmul,
)
from jaxreg.runtime import loops, on_accelerator
from jaxreg.shapes import Number, PyTree

MAX_FACTORED = 4096
ALWAYS_FACTORED = 256
_SMALLEST_RUNG = 32
_FINE_RUNGS_FROM = 128


class System(NamedTuple):
    """A symmetric matrix on `support`.

    Attributes:
        block: The dense matrix on the given coefficients.
        product: The matrix times a vector; both vectors are zero off the support.
        diagonal: The size of the diagonal entries, which scales the damping.
        preconditioner: Builds a near inverse for conjugate gradients; by default, from `diagonal`.
    """

    support: Subset
    block: Callable[[Array], Array]
    product: Callable[[Array], Array]
    diagonal: Array
    preconditioner: Callable[[], Callable[[Array], Array]] | None = None


def ladder(coefficients: int, rank_bound: int, coarse: bool = False) -> tuple[int, ...]:
    """The sizes to factor at, ascending. A `coarse` ladder compiles faster and runs slower."""
    top = min(coefficients, MAX_FACTORED, max(ALWAYS_FACTORED, rank_bound * 5 // 4))
    return rungs(top, 4 if coarse else 1.5)


def rungs(top: int, ratio: float) -> tuple[int, ...]:
    """Sizes that rise to `top` by `ratio`, or by more while factoring is cheap."""
    sizes = [top]
    # A batched conditional runs all its branches, so an accelerator gets one.
    while sizes[0] >= 2 * _SMALLEST_RUNG and not on_accelerator():
        smaller = sizes[0] / (ratio if sizes[0] > _FINE_RUNGS_FROM else max(ratio, 2))
        if smaller < _SMALLEST_RUNG:
            break
        sizes.insert(0, 8 * round(smaller / 8))
    return tuple(sizes)


def on_rung(sizes: Sequence[int], needed: Array, work: Callable[[int], Any]) -> PyTree:
    """`work(size)` for the least size that is at least `needed`, or else the largest."""
    if len(sizes) == 1:
        return work(sizes[0])
    half = len(sizes) // 2
    lower, upper = (
        functools.partial(on_rung, part, needed, work) for part in (sizes[:half], sizes[half:])
    )
    return loops.cond(needed <= sizes[half - 1], lower, upper)


def damped(block: Array, used: Array, ridge: Array) -> tuple[Array, Array]:
    """`block` plus `ridge` on the slots that are `used`, and the identity on the rest.

    Returns that matrix, and what was added to its diagonal.
    """
    ridge = jnp.where(used & (ridge > 0), ridge, 1)
    return jnp.where(used[None] & used[:, None], block, 0) + jnp.diag(ridge), ridge


def solve_on_support(
    system: System,
    rhs: Array,
    sizes: Sequence[int],
    damping: Number,
    *,
    exact: bool = False,
    definite: bool = True,
) -> Array:
    """The solution of the damped system; NaN if it fails. `rhs` is zero off the support.

    Args:
        exact: Whether to refine away the effect of the damping.
        definite: False if the matrix may have negative eigenvalues that should not fail it.
    """
    support = system.support

    def factored(size: int) -> Array:
        index, used = support.positions[:size], jnp.arange(size, dtype=jnp.int32) < support.size
        matrix, ridge = damped(system.block(index), used, damping * system.diagonal[index])
        inverse = cholesky_inverse(matrix) if definite else _lu_inverse(matrix)
        part = jnp.where(used, rhs[index], 0)
        if exact:
            solution = loops.fori_loop(0, 4, lambda _, x: inverse(part + ridge * x), 0 * part)
        else:
            solution = inverse(part)
        return jnp.pad(solution, (0, sizes[-1] - size))

    def direct() -> Array:
        index, used = (
            support.positions[: sizes[-1]],
            jnp.arange(sizes[-1], dtype=jnp.int32) < support.size,
        )
        solution = on_rung(sizes, support.size, factored)
        return jnp.zeros_like(rhs).at[index].add(jnp.where(used, solution, 0))

    if sizes[-1] == len(rhs):
        return direct()
    fits = support.size <= sizes[-1]
    return loops.cond(
        fits, direct, lambda: _conjugate_gradients(system, jnp.where(fits, 0, rhs), damping, exact)
    )


def _lu_inverse(matrix: Array) -> Callable[[Array], Array]:
    factors, _, order = lax.linalg.lu(matrix)
    solve = functools.partial(lax.linalg.triangular_solve, factors, left_side=True)
    return lambda rhs: solve(solve(rhs[order, None], lower=True, unit_diagonal=True))[:, 0]


def _conjugate_gradients(system: System, rhs: Array, damping: Number, exact: bool) -> Array:
    reciprocal = divide_or_zero(1, system.diagonal)
    precondition = system.preconditioner() if system.preconditioner else reciprocal.__mul__
    goal = matmul(rhs * reciprocal, rhs) * (attainable if exact else half_digits)(rhs)

    def unmet(residual: Array) -> Array:
        return matmul(residual * reciprocal, residual) > goal

    def product(direction: Array) -> Array:
        return system.product(direction) + damping * system.diagonal * direction

    end = conjugate_gradients(product, precondition, rhs, unmet, 20_000 if exact else 1000)
    return jnp.where(unmet(end.residual), jnp.nan, end.solution) if exact else end.solution
