"""Follows a path with a fresh QR factor at each knot: slow, but as accurate as the rows allow."""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxreg.core import RowProblem
from jaxreg.linalg import matmul, rank_tolerance
from jaxreg.penalties import PiecewiseSmooth
from jaxreg.solvers.descent.quadratic import correlation_noise
from jaxreg.solvers.homotopy import pivots, walks, whole
from jaxreg.solvers.homotopy.pivots import Point, Stretch, Terms, Variant

# A backward-stable solve leaves at most this many times a correlation's round-off.
_ROUND_OFFS = 16


def _by_factors(rows: RowProblem, terms: Terms, factor: Array, variant: Variant) -> whole.Route:
    A, b = rows.weighted()
    A, size = A * factor[None], min(A.shape)

    def advance(_: None, point: Point, stop: Array, limit: Array) -> tuple[None, Stretch]:
        active = jnp.abs(point.place) == 1
        order = jnp.argsort(~active)[:size]
        inside = active[order].astype(A.dtype)
        basis, triangle = jnp.linalg.qr(A[:, order] * inside[None])
        basis, triangle = basis * inside[None], triangle + jnp.diag(1 - inside)

        def spread(values: Array) -> Array:
            return jnp.zeros_like(factor).at[order].set(values)

        targets = jnp.column_stack([A, b - matmul(A, jnp.where(active, 0, point.coef))])
        loadings = matmul(basis.T, targets)
        rest = targets - matmul(basis, loadings)
        regressions = solve_triangular(triangle, loadings)
        pull = solve_triangular(triangle, (point.place * terms.weight)[order] * inside, trans="T")
        squares = (rest[:, :-1] ** 2).sum(0)
        noise = rank_tolerance(A) ** 2 * (1 + (regressions[:, :-1] ** 2).sum(0))
        return None, walks.follow_one(
            point,
            terms,
            jnp.where(active, spread(regressions[:, -1]), matmul(rest[:, -1], rest[:, :-1])),
            jnp.where(
                active, spread(solve_triangular(triangle, pull)), -matmul(pull, loadings[:, :-1])
            ),
            jnp.where(active, -1, jnp.where(squares > noise, squares, 0)),
            stop=stop,
            noise=pivots.round_off(rows.yy),
            variant=variant,
        )

    return whole.Route(None, advance)


at_grid = functools.partial(whole.at_grid, route=_by_factors)
at_knots = functools.partial(whole.at_knots, route=_by_factors)


def is_balanced(rows: RowProblem, penalty: PiecewiseSmooth, lams: Array, coefs: Array) -> Array:
    """Whether each model meets its optimality conditions to within round-off."""

    def balanced(coef: Array, correlation: Array, lam: Array) -> Array:
        noise = correlation_noise(rows.diagonal, rows.yy, coef)
        face = penalty.face(coef, lam)
        coef = jnp.where(face.free, coef, face.anchor)
        return (penalty.violation(coef, correlation, lam) <= _ROUND_OFFS * noise).all()

    return jax.vmap(balanced)(coefs, rows.correlation(coefs), lams)
