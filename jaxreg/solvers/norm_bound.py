"""Derivatives of the lasso under a bound on ‖β‖₁.

On a support the penalised solution is linear in λ. A change in the data moves it as at a fixed λ,
and λ then moves by whatever brings the norm back to the bound.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxreg.core import Problem
from jaxreg.linalg import divide_or_zero, smallest_square
from jaxreg.penalties import Lasso
from jaxreg.runtime import call_keeping_rule, keep_nan, partial_jvp
from jaxreg.shapes import Coefs, PerColumn, PerModel, PyTree, Scalar
from jaxreg.solvers.implicit import with_derivative

Bounded = tuple[Coefs, PerModel]


def norm_of_end(problem: Problem, end: PerColumn) -> Scalar:
    """‖β‖₁ of the path's `end`, as a function of the problem."""
    return jnp.abs(with_derivative(problem, Lasso(), jnp.zeros(1, end.dtype), end[None])).sum()


def follow_bounds(
    problem: Problem, bounds: PerModel, relative: bool, models: Bounded, end: PerColumn
) -> Bounded:
    """The coefficients and λ of the `models`, as functions of the problem and of their bounds.

    If `relative`, each bound is a share of the norm of the path's `end`.
    """
    stacked = jnp.concatenate([models[0], end[None]]), jnp.pad(models[1], (0, 1))
    coef, lams = _follow(relative, problem, bounds, lax.stop_gradient(stacked))
    return coef[:-1], lams[:-1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _follow(relative: bool, problem: Problem, bounds: PerModel, models: Bounded) -> Bounded:
    return keep_nan(models[0], models[0]), keep_nan(models[1], models[1])


def _follow_jvp(relative: bool, primals: PyTree, tangents: PyTree) -> tuple[Bounded, Bounded]:
    (problem, bounds, _), (d_problem, d_bounds, _) = primals, tangents
    coef, lams = call_keeping_rule(functools.partial(_follow, relative), *primals)
    seeded = _with_first_column(*lax.stop_gradient((problem, coef)))
    signs, full = jnp.sign(seeded), jnp.abs(coef[-1]).sum()

    def penalised(problem: Problem, lams: PerModel) -> Coefs:
        return with_derivative(problem, Lasso(), lams, seeded)

    at_fixed_lam = partial_jvp(lambda problem: penalised(problem, lams), problem, d_problem, coef)
    slope = jax.jvp(functools.partial(penalised, problem), (lams,), (jnp.ones_like(lams),))[1]
    growth = (signs * at_fixed_lam).sum(1)
    allowed = jnp.zeros_like(bounds) if isinstance(d_bounds, SymbolicZero) else d_bounds
    if relative:
        allowed = allowed * full + bounds * growth[-1]
    binds = jnp.pad(relative | (bounds <= full), (0, 1))
    rate = divide_or_zero(binds.astype(lams.dtype), (signs * slope).sum(1))
    d_lams = (jnp.pad(allowed, (0, 1)) - growth) * rate
    return (coef, lams), (at_fixed_lam + slope * d_lams[:, None], d_lams)


_follow.defjvp(_follow_jvp, symbolic_zeros=True)


def _with_first_column(problem: Problem, coef: Coefs) -> Array:
    """Gives an empty model a trace of the column that enters first, since a bound can only rise."""
    xy = problem.xy
    first = jnp.where(jnp.arange(len(xy)) == jnp.argmax(jnp.abs(xy)), jnp.sign(xy), 0)
    return jnp.where((coef != 0).any(1, keepdims=True), coef, smallest_square(xy) * first[None])
