"""Least squares on columns that a search has chosen. The derivatives hold that choice fixed."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import GramProblem, Problem, RowProblem
from jaxreg.linalg import cholesky_inverse, divide_or_zero, inverse_factor, matmul
from jaxreg.runtime import at, loops, map_batch, put
from jaxreg.shapes import Flag, PyTree


def fit_subsets(problem: Problem, chosen: Array) -> Array:
    """The coefficients (L, p) on the independent columns that each row of `chosen` marks."""
    if isinstance(problem, GramProblem):
        return map_batch(lambda chosen: _fit_subset(problem, chosen), chosen)
    return _fit_each(problem, jnp.argsort(~chosen, axis=1), chosen.sum(1, dtype=jnp.int32))


@jax.custom_jvp
def from_estimates(
    problem: RowProblem, orders: Array, counts: Array, estimates: Array, rough: Flag
) -> Array:
    """The coefficients (L, p) on the first `counts` (L,) columns of each of `orders` (L, k).

    A search's own `estimates` (L, k) spare a factorisation for each model, unless they are `rough`
    or a derivative is wanted.
    """
    p = len(problem.diagonal)
    coef = jax.vmap(lambda row, order: _spread(row[None], order, p)[0])(estimates, orders)
    return loops.mend_if(rough, lambda: _fit_each(problem, orders, counts), coef)


@from_estimates.defjvp
def _from_estimates_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    problem, orders, counts = primals[:3]
    return jax.jvp(lambda problem: _fit_each(problem, orders, counts), (problem,), tangents[:1])


def _fit_each(problem: RowProblem, orders: Array, counts: Array) -> Array:
    # Where the models have few of the columns, each is reduced alone.
    shared = problem.reduced() if 2 * orders.shape[1] > len(problem.diagonal) else None

    def fit(model: tuple[Array, Array]) -> Array:
        order, count = model
        if shared is not None:
            return _fit_nested_by_qr(problem, shared, order, count[None])[0]
        own, first = problem.columns(order), jnp.arange(len(order), dtype=order.dtype)
        return _spread(fit_nested(own, first, count[None]), order, len(problem.diagonal))[0]

    return map_batch(fit, (orders, counts))


def _fit_subset(problem: GramProblem, chosen: Array) -> Array:
    return cholesky_inverse(restricted(problem.gram, chosen))(jnp.where(chosen, problem.xy, 0))


def _fit_nested_by_qr(rows: RowProblem, reduced: RowProblem, order: Array, counts: Array) -> Array:
    order = order[: len(reduced.w)]
    used = _leading(order, counts).any(0)
    triangle = jnp.linalg.qr(
        jnp.column_stack([jnp.where(used, reduced.design.columns(order), 0), reduced.y]), mode="r"
    )
    size = len(order)
    return fit_nested_rows(rows, order, counts, triangle[:size, :size].T, triangle[:size, -1])


def fit_nested(problem: Problem, order: Array, counts: Array) -> Array:
    """The coefficients (L, p) on the first `counts` (L,) columns of `order`.

    One triangular factor serves every model, since its leading blocks are the smaller ones'.
    """
    if isinstance(problem, RowProblem):
        return _fit_nested_by_qr(problem, problem.reduced(), order, counts)
    inside = _leading(order, counts)
    chosen = problem.columns(order)
    inverse = inverse_factor(restricted(chosen.gram, inside.any(0)))
    return _spread(_solve_leading(inverse, chosen.xy[None], inside), order, len(problem.xy))


def fit_nested_rows(
    problem: RowProblem, order: Array, counts: Array, lower: Array, projections: Array
) -> Array:
    """As `fit_nested`, given R' as `lower`, and Q'y, from the ordered columns' QR."""
    inside = _leading(order, counts)
    chosen = problem.columns(order)

    def times_gram(coef: Array) -> Array:
        fitted = chosen.design.fitted(jnp.where(inside, coef, 0))
        return jnp.where(inside, chosen.design.correlations(fitted * chosen.w[None]), 0)

    # A step of refinement lands on least squares from anywhere, so it carries all the derivatives.
    coef = _substitute(lower.T, projections[None], inside, backward=True)
    coef += lax.custom_linear_solve(
        times_gram,
        jnp.where(inside, chosen.correlation(coef), 0),
        lambda _, right: _substitute(
            lower.T, _substitute(lower, right, inside), inside, backward=True
        ),
        symmetric=True,
    )
    return _spread(coef, order, len(problem.diagonal))


def restricted(gram: Array, chosen: Array) -> Array:
    """`gram` on the `chosen` columns, and the identity on the rest."""
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    return jnp.where(chosen[:, None] & chosen[None, :], gram, identity)


def _leading(order: Array, counts: Array) -> Array:
    return jnp.arange(len(order), dtype=counts.dtype)[None, :] < counts[:, None]


def _solve_leading(inverse: Array, right: Array, inside: Array) -> Array:
    """Solves the normal equations of each row of `inside`, which marks a leading block."""
    return matmul(jnp.where(inside, matmul(right, inverse.T), 0), inverse)


def _substitute(triangle: Array, right: Array, inside: Array, backward: bool = False) -> Array:
    """Solves with each leading block. An explicit inverse fails on two pairs of near twins."""
    right, size = jnp.where(inside, right, 0).T, len(triangle)

    def step(done: Array, solved: Array) -> Array:
        i = size - 1 - done if backward else done
        row = at(triangle, i)
        value = divide_or_zero(at(right, i) - matmul(row, solved), at(row, i))
        return put(solved, i, jnp.where(at(inside.T, i), value, 0))

    return loops.fori_loop(0, size, step, jnp.zeros_like(right)).T


def _spread(coef: Array, order: Array, p: int) -> Array:
    # The padding of `order` may repeat a column, but only ever adds zero to it.
    return jnp.zeros((len(coef), p), coef.dtype).at[:, order].add(coef)
