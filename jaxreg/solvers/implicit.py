"""Derivatives of a penalised solution, from its optimality conditions on the support.

They cost one linear solve for each λ, however the solution was found. The rule is written in
differentiable operations, so it gives forward mode, reverse mode and higher orders.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import Problem
from jaxreg.linalg import drift, subset
from jaxreg.penalties import ElasticNet, Face, Penalty, PiecewiseSmooth
from jaxreg.runtime import call_keeping_rule, map_batch, moving_jvp
from jaxreg.shapes import PyTree
from jaxreg.solvers.descent.fixed_point import FixedPoint, dense_block
from jaxreg.solvers.descent.newton import face_system
from jaxreg.solvers.descent.quadratic import Quadratic, flat_correlation, safe_step
from jaxreg.solvers.descent.support import System, ladder, solve_on_support


def with_derivative(smooth: Any, penalty: Penalty, lams: Array, coef: Array) -> Array:
    """`coef`, (L, p), as a differentiable function of the other arguments, which it solves.

    `smooth` is a `Problem`, or any pytree whose `correlation(coef)` is the negative gradient of a
    smooth loss, and whose `solve_on_face`, if it has one, replaces the factorisation. Unless a
    derivative is taken, this adds nothing to the program.
    """
    return _solution((smooth, penalty, lams), lax.stop_gradient(coef))


@jax.custom_jvp
def _solution(inputs: tuple[Any, Penalty, Array], coef: Array) -> Array:
    return coef


def _solution_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    inputs, coef = primals[0], call_keeping_rule(_solution, *primals)

    def change_in(function: Callable[..., PyTree]) -> PyTree:
        return moving_jvp(lambda inputs: function(*inputs), inputs, tangents[0])[1]

    smooth, penalty, lams = inputs
    rule = _on_face if isinstance(penalty, PiecewiseSmooth) else _at_fixed_point
    return coef, rule(smooth, penalty, lams, coef, change_in)


_solution.defjvp(_solution_jvp, symbolic_zeros=True)


def _on_face(
    smooth: Any,
    penalty: PiecewiseSmooth,
    lams: Array,
    coef: Array,
    change_in: Callable[..., PyTree],
) -> Array:
    """Differentiates correlation = the penalty's gradient, on the free coefficients."""
    faces = jax.vmap(penalty.face)(coef, lams)
    unbound = faces.free
    if isinstance(penalty, ElasticNet) and penalty.bounded:
        # At a bound of zero, it may be the kink that holds a coefficient.
        pull = jnp.abs(jax.vmap(lambda b: flat_correlation(smooth, b))(coef))
        unbound |= (coef == 0) & (pull <= jax.vmap(penalty.slope)(jnp.abs(coef), lams))

    def imbalance(smooth: Any, penalty: PiecewiseSmooth, lams: Array) -> tuple[Array, Array]:
        moved = jax.vmap(penalty.face)(coef, lams)
        # A coefficient at a bound moves with that bound.
        point = jnp.where(unbound, coef, moved.anchor)
        correlation = jax.vmap(lambda b: flat_correlation(smooth, b))(point)
        return jnp.where(faces.free, correlation - moved.gradient, 0), point

    def product(coef: Array, face: Face, vector: Array) -> Array:
        vector = jnp.where(face.free, vector, 0)
        return jnp.where(face.free, _hessian(smooth, coef)(vector) + penalty.bend(face, vector), 0)

    loss = Quadratic.of(smooth) if isinstance(smooth, Problem) else None

    def system(coef: Array, face: Face) -> System:
        if loss is not None:
            return face_system(loss, penalty, face)
        hessian = _hessian(smooth, coef)
        return System(
            subset(face.free),
            lambda index: dense_block(hessian, index, coef) + penalty.hessian(face, index),
            lambda vector: product(coef, face, vector),
            1 / safe_step(hessian, coef) + jnp.maximum(face.curvature, 0),
        )

    size = coef.shape[1]
    sizes = ladder(size, size, coarse=True) if loss is None else ladder(size, loss.rank_bound)
    rhs, held = change_in(imbalance)
    own = getattr(smooth, "solve_on_face", None)
    solve = functools.partial(own, penalty) if own else _factoring(system, sizes, penalty.convex)
    return held + _solve_each(product, solve, (coef, faces), rhs)


def _at_fixed_point(
    smooth: Any, penalty: Penalty, lams: Array, coef: Array, change_in: Callable[..., PyTree]
) -> Array:
    """Differentiates coef = prox(coef + step · correlation), which holds for any short step."""
    fixed, fixed_coef = lax.stop_gradient((smooth, coef))
    steps = jax.vmap(lambda b: safe_step(_hessian(fixed, b), b))(fixed_coef)

    def forward(smooth: Any) -> Array:
        return coef + steps[:, None] * jax.vmap(lambda b: flat_correlation(smooth, b))(coef)

    def mapped(smooth: Any, penalty: Penalty, lams: Array) -> Array:
        return jax.vmap(penalty.prox)(forward(smooth), lams, steps).astype(coef.dtype)

    def linear(coef: Array, lam: Array, point: Array, step: Array) -> FixedPoint:
        return FixedPoint(penalty, lam, point, step, _hessian(smooth, coef))

    def each(method: Callable[[FixedPoint, Array], Array]) -> Callable[..., Array]:
        return lambda *local: method(linear(*local[:-1]), local[-1])

    def system(coef: Array, lam: Array, point: Array, step: Array) -> System:
        diagonal = Quadratic.of(smooth).diagonal if isinstance(smooth, Problem) else 1 / step
        return linear(coef, lam, point, step).system(jnp.broadcast_to(diagonal, coef.shape))

    local, change, size = (coef, lams, forward(smooth), steps), change_in(mapped), coef.shape[1]
    rhs = jax.vmap(each(FixedPoint.rhs))(*local, change)
    sizes = ladder(size, size, coarse=True)
    solve = _factoring(system, sizes, definite=False)
    solution = _solve_each(each(FixedPoint.product), solve, local, rhs)
    return change + jax.vmap(each(FixedPoint.jacobian))(*local, solution)


def _hessian(smooth: Any, coef: Array) -> Callable[[Array], Array]:
    def product(vector: Array) -> Array:
        # Inside `shard_map`, a tangent must vary over the same mesh axes as its point.
        vector += jnp.zeros_like(coef)
        return -jax.jvp(lambda b: flat_correlation(smooth, b), (coef,), (vector,))[1]

    return product


def _factoring(
    system: Callable[..., System], sizes: tuple[int, ...], definite: bool
) -> Callable[..., Array]:
    def solve(*given: Any) -> Array:
        matrix = system(*given[:-1])
        rhs = jnp.where(matrix.support.mask, given[-1], 0)
        return solve_on_support(matrix, rhs, sizes, drift(rhs), exact=True, definite=definite)

    return solve


def _solve_each(
    product: Callable[..., Array], solve: Callable[..., Array], local: tuple[Any, ...], rhs: Array
) -> Array:
    """Solves one system for each λ; `local` holds what differs between them."""
    return lax.custom_linear_solve(
        lambda vectors: jax.vmap(product)(*local, vectors),
        rhs,
        lambda _, rhs: map_batch(lambda item: solve(*item), (*local, rhs)),
        symmetric=True,
    )
