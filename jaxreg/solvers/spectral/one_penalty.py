"""Small ridge at a single λ, as a layer in a network needs it: a small program, and quick steps.

One λ needs no spectrum, only a Cholesky factor. Where that would lose digits, as at λ = 0 with
dependent columns, the SVD supplies the same few arrays, so that one derivative rule serves both.
As in `normal_equations`, the unknowns are β and a multiplier μ with Gμ = β, which settles β
wherever λ is too small to.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg.core import RowProblem
from jaxreg.linalg import (
    LONGEST_SUM,
    divide_or_zero,
    graded_svd,
    householder,
    inverse_factor,
    matmul,
    noticeable,
    vanishing_ridge,
    well_conditioned,
)
from jaxreg.runtime import call_keeping_rule, in_turn, keep_nan, loops, partial_jvp
from jaxreg.shapes import PerRow, PyTree, Scalar
from jaxreg.solvers.formulas import with_formula

_MOST_DIRECTIONS = 127


class _Equations(NamedTuple):
    """(G + λ)β = X'Wy and Gμ − β = 0, for y (K, rows). β and μ are stacked as (2, K, p)."""

    X: Array
    y: Array
    w: PerRow
    lam: Scalar

    def residual(self, unknowns: Array, y: Array | None = None) -> Array:
        """The right sides less the left. Without `y`, the right sides are zero."""
        errors = -matmul(unknowns, self.X.T)
        errors = errors if y is None else errors + _first_of_two(y)
        pull = jnp.where(jnp.arange(2)[:, None, None] == 0, -self.lam, 1)
        return matmul(errors * self.w[None, None], self.X) + pull * unknowns[:1]


class _Inverse(NamedTuple):
    """The frozen inverse of the equations.

    Attributes:
        basis: (k, p).
        mixing: (2, 2, k + 1): how each side enters each unknown, along each row of the basis and,
            last, directly.
    """

    basis: Array
    mixing: Array

    def solve(self, equations: _Equations, sides: Array) -> Array:
        """The unknowns for these `sides`, with derivatives of any order in both arguments."""

        def apply(mixing: Array, _: object, sides: Array) -> Array:
            def mixed(mixing: Array, pair: Array) -> Array:
                return mixing[:, 0, None] * pair[:1] + mixing[:, 1, None] * pair[1:]

            along = mixed(mixing[..., :-1], matmul(sides, self.basis.T))
            return matmul(along, self.basis) + mixed(mixing[..., -1:], sides)

        forward, back = (
            functools.partial(apply, m) for m in (self.mixing, self.mixing.swapaxes(0, 1))
        )
        return lax.custom_linear_solve(lambda u: -equations.residual(u), sides, forward, back)


# The inverse, the unknowns and the degrees of freedom.
_Found = tuple[_Inverse, Array, Scalar]


def suits_one_penalty(rows: int, p: int) -> bool:
    """Whether the problem is small enough for one thread's factorisation and for plain sums."""
    return min(rows, p) <= _MOST_DIRECTIONS and max(rows, p) <= LONGEST_SUM


def ridge_at(problem: RowProblem, lam: Scalar, centred: bool) -> tuple[Array, Scalar]:
    """The coefficients (K, p) that minimise RSS/n + lam·‖β‖², and one output's df."""
    equations = _Equations(problem.design.dense(), problem.y.T, problem.w, lam)
    X, y, w, lam = lax.stop_gradient(equations)
    root = jnp.sqrt(w)
    weighted = X * root[:, None], y * root[None], lam
    safe, found = _by_cholesky(*weighted)
    inverse, unknowns, df = loops.mend_if(~safe, lambda: _by_svd(*weighted, centred), found)
    # Without a penalty it is the rank, which is whole.
    df = jnp.where(lam == 0, jnp.round(df), df)
    return _follow(equations, inverse, unknowns)[0], with_formula(
        df, _smooth_df, equations, inverse
    )


@jax.custom_jvp
def _follow(equations: _Equations, inverse: _Inverse, unknowns: Array) -> Array:
    return keep_nan(unknowns, unknowns)


def _follow_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    equations, inverse, found = primals
    unknowns = call_keeping_rule(functools.partial(_follow, equations, inverse), found)
    change = partial_jvp(lambda e: e.residual(unknowns, e.y), equations, tangents[0], unknowns)
    return unknowns, inverse.solve(equations, change)


_follow.defjvp(_follow_jvp, symbolic_zeros=True)


def _smooth_df(equations: _Equations, inverse: _Inverse) -> Scalar:
    X = equations.X
    sides = _first_of_two(X * equations.w[:, None])
    return (inverse.solve(equations, sides)[0] * X).sum()


def _by_cholesky(A: Array, b: Array, lam: Scalar) -> tuple[Array, _Found]:
    """Whether the factor keeps enough digits, and what it gives for the weighted X and y."""
    wide, k = len(A) < A.shape[1], min(A.shape)
    short = A if wide else A.T
    products = matmul(short, short.T)
    # A constant column is no reason to give up the factor.
    ridge = lam if wide else jnp.where(products == 0, 1, lam)
    matrix = products + ridge * np.eye(k, dtype=A.dtype)
    root = in_turn(inverse_factor)(matrix)
    whitened, mixing = matmul(root, short), np.zeros((2, 2, k + 1), A.dtype)
    if wide:
        # Woodbury's identity: (G + λ)⁻¹ is (I − whitened'·whitened) / λ.
        mixing[0, 0] = *[-1] * k, 1
        inverse, scores = _Inverse(whitened, jnp.asarray(mixing) / lam), matmul(b, root.T)
        safe = jnp.trace(products) * noticeable(A) < lam
    else:
        mixing[0, 0, :k] = 1
        inverse, scores = _Inverse(root, jnp.asarray(mixing)), matmul(b, whitened.T)
        inflation = (root**2).sum(0) * jnp.diagonal(matrix)
        safe = (inflation * well_conditioned(A) < 1).all()
    return safe, (inverse, _first_of_two(matmul(scores, inverse.basis)), (whitened**2).sum())


@in_turn
def _by_svd(A: Array, b: Array, lam: Scalar, centred: bool) -> _Found:
    rows, p = A.shape
    if rows > p:
        triangle = householder(jnp.concatenate([A, b.T], axis=1))[:p]
        A, b = triangle[:, :p], triangle[:, p:].T
    norms = jnp.linalg.norm(A, axis=0)
    left, values, right = graded_svd(A, norms)
    kept, squares = values > 0, values**2
    basis, gains = jnp.where(kept[:, None], right, 0), jnp.where(kept, 1 / (squares + lam), 0)

    rank, least = jnp.count_nonzero(kept), jnp.where(kept, squares, jnp.inf).min()
    deficient = rank < jnp.count_nonzero(norms)
    # The null space moves by the first side over λ. The second side, which loses no digits to a
    # small λ, does as well if the rank cannot rise, and is all there is once λ vanishes.
    is_open = deficient & ((rank >= rows - int(centred)) | (lam <= vanishing_ridge(lam) * least))
    along = (np.arange(len(A) + 1) < len(A)).astype(A.dtype)
    null, gains = jnp.where(deficient & ~is_open, divide_or_zero(1, lam), 0), jnp.pad(gains, (0, 1))
    second = jnp.where(
        is_open, jnp.stack([2 * along - 1, jnp.pad(divide_or_zero(1, squares), (0, 1))]), 0
    )
    first = jnp.stack([gains + null * (1 - 2 * along), second[1] * gains])
    scores = matmul(b, left.T) * (values * gains[:-1])[None]
    unknowns = matmul(jnp.stack([scores, scores * second[1:, :-1]]), basis)
    return _Inverse(basis, jnp.stack([first, second], 1)), unknowns, (squares * gains[:-1]).sum()


def _first_of_two(array: Array) -> Array:
    """`array` stacked on zeros."""
    return jnp.pad(array[None], [(0, 1), (0, 0), (0, 0)])
