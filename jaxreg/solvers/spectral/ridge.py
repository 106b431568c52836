"""Ridge and least-squares fits on a prepared problem, with derivatives.

Here λ weighs β'Ωβ against RSS/n, so it is the public `lam` over n. It has shape (L, K), one for
each output, or (L, 1).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import RowProblem
from jaxreg.linalg import aligned_to, divide_or_zero, epsilon, matmul, sum_over_rows
from jaxreg.runtime import follow_root, loops
from jaxreg.solvers.spectral.normal_equations import (
    RidgeSystem,
    follow_solution,
    with_data_derivative,
)
from jaxreg.solvers.spectral.spectrum import least_squares_spectrum, ridge_spectrum

_MAX_NEWTON_STEPS = 200


def least_squares_system(
    problem: RowProblem, solver: str = "auto", any_rank: bool = True
) -> RidgeSystem:
    """A system that serves λ = 0 alone."""
    problem = _with_output_axis(problem)
    return RidgeSystem(problem, None, least_squares_spectrum(problem, solver, any_rank))


def ridge_system(
    problem: RowProblem, penalty: Array | None = None, even: bool = False
) -> RidgeSystem:
    """Factorises once for every λ and output.

    `penalty` is None, a factor for each column (infinity excludes it) or a symmetric matrix.
    `even` promises standardised columns.
    """
    problem = _with_output_axis(problem)
    if penalty is not None and penalty.ndim == 1:
        allowed = jnp.isfinite(penalty)
        problem = problem.scaled(allowed)
        penalty = jnp.where(allowed, penalty, 1)
    return RidgeSystem(problem, penalty, ridge_spectrum(problem, penalty, even))


def coefficients(system: RidgeSystem, lam: Array) -> Array:
    """The coefficients, (L, K, p)."""
    return with_data_derivative(system.spectrum.coef(lam), smooth_coefficients, system, lam)


def mean_square(system: RidgeSystem, lam: Array) -> Array:
    """RSS / n, (L, K)."""
    spectrum = system.spectrum
    removed = lam[..., None] * spectrum.rates(lam) * spectrum.scores[None]
    value = spectrum.floor[None] + (removed**2).sum(-1)
    return with_data_derivative(value, smooth_mean_square, system, lam)


def degrees_of_freedom(system: RidgeSystem, lam: Array) -> Array:
    """The trace of the hat matrix, ESL (3.50), shaped like `lam`."""
    return with_data_derivative(system.spectrum.shrinkage(lam).sum(-1), smooth_df, system, lam)


def penalty_value(system: RidgeSystem, lam: Array) -> Array:
    """β'Ωβ, (L, K)."""
    coef = coefficients(system, lam)
    return (coef * system.penalty_times(coef)).sum(-1)


def smooth_coefficients(system: RidgeSystem, lam: Array) -> Array:
    """`coefficients` as a formula for `with_data_derivative`."""
    return follow_solution(system, lam, system.spectrum.coef(lam), system.problem.xy.T)


def smooth_residuals(system: RidgeSystem, lam: Array) -> Array:
    """y − Xβ, (L, K, rows), as a formula for `with_data_derivative`."""
    return system.problem.y.T[None] - system.problem.design.fitted(smooth_coefficients(system, lam))


def smooth_mean_square(system: RidgeSystem, lam: Array) -> Array:
    """`mean_square` as a formula for `with_data_derivative`."""
    return sum_over_rows(smooth_residuals(system, lam) ** 2, system.problem.w)


def smooth_df(system: RidgeSystem, lam: Array) -> Array:
    """`degrees_of_freedom` as a formula for `with_data_derivative`."""
    return sum_over_rows(smooth_quadratic_forms(system, lam), system.problem.w)


def smooth_quadratic_forms(system: RidgeSystem, lam: Array) -> Array:
    """x'(G + λΩ)⁻¹x for each row x, (*lam.shape, rows). It takes one λ at a time, for memory."""
    X, w = system.problem.design.dense(), system.problem.w
    rows, p = X.shape

    @jax.checkpoint
    def forms(lam: Array) -> Array:
        # Solve for the rows themselves or for the identity, whichever is smaller.
        target = X if rows <= p else jnp.eye(p, dtype=X.dtype)
        null = system.inverse_on_null(target) * system.reciprocal(lam)
        if rows <= p:
            null = jnp.where(w[:, None] > 0, 0, null)
        solved = follow_solution(system, lam, system.inverse_on_range(lam, target) + null, target)
        return ((solved if rows <= p else matmul(X, solved)) * X).sum(1)

    return lax.map(forms, lam.ravel()).reshape(*lam.shape, rows)


def sampling_covariance(system: RidgeSystem, lam: Array) -> Array:
    """(G + λΩ)⁻¹ G (G + λΩ)⁻¹, (*lam.shape, p, p)."""
    shrinkage = system.spectrum.shrinkage(lam)[..., None]
    factor = shrinkage * aligned_to(shrinkage, system.spectrum.directions)
    return with_data_derivative(matmul(factor.mT, factor), _smooth_covariance, system, lam)


def _smooth_covariance(system: RidgeSystem, lam: Array) -> Array:
    gram, lam = system.problem.as_gram().gram, lam[..., None]
    product = jnp.broadcast_to(gram, (*lam.shape[:-1], *gram.shape))
    for _ in range(2):
        product = follow_solution(system, lam, system.inverse_on_range(lam, product), product).mT
    return product


class Matched(NamedTuple):
    """The λ that meets a target. Where `infinite`, only λ = ∞ does, and `lam` is a stand-in."""

    lam: Array
    infinite: Array
    solved: Array
    n_iter: Array


def match_target(system: RidgeSystem, target: Array, bound: bool) -> Matched:
    """The smallest λ at which the degrees of freedom, or with `bound` β'Ωβ, are at most `target`.

    `target` is (L, 1). Both measures are sums of terms / (1 + λ·cost)^power.
    """
    spectrum = system.spectrum
    if bound:
        measure, power, terms = penalty_value, 2, spectrum.scores**2 * spectrum.costs[None]
        reducible = lax.stop_gradient(target)
    else:
        measure, power, terms = degrees_of_freedom, 1, jnp.sign(spectrum.costs)[None]
        reducible = lax.stop_gradient(target) - (spectrum.rank - terms.sum())
    found = _solve_secular_equation(terms, spectrum.costs, reducible, power)
    interior = ~found.infinite & (found.lam > 0)

    def excess(inputs: tuple[RidgeSystem, Array, Array], lam: Array) -> Array:
        system, target, interior = inputs
        # At either end λ stays where it is.
        return jnp.where(interior, measure(system, lam) - target, lam)

    return found._replace(lam=follow_root(excess, (system, target, interior), found.lam))


class _Newton(NamedTuple):
    lam: Array
    done: Array
    steps: Array


def _solve_secular_equation(terms: Array, costs: Array, target: Array, power: int) -> Matched:
    """Newton's method on sum^(−1/power), which is concave, so that λ rises to the root."""
    infinite = (target <= 0) & ((terms.sum(-1) > 0)[None])

    def step(state: _Newton) -> _Newton:
        shrinkage = 1 / (1 + state.lam[..., None] * costs[None, None])
        parts = terms[None] * shrinkage**power
        total = parts.sum(-1)
        rate = (divide_or_zero(parts, total[..., None]) * costs[None, None] * shrinkage).sum(-1)
        excess = divide_or_zero(total, jnp.maximum(target, 0)) ** (1 / power) - 1
        move = jnp.where(state.done, 0, divide_or_zero(jnp.maximum(excess, 0), rate))
        done = state.done | (excess <= 4 * epsilon(costs)) | (move <= epsilon(costs) * state.lam)
        return _Newton(state.lam + move, done, state.steps + 1)

    start = _Newton(jnp.zeros(infinite.shape, costs.dtype), infinite, jnp.int32(0))
    end = loops.while_loop(lambda s: ~s.done.all() & (s.steps < _MAX_NEWTON_STEPS), step, start)
    return Matched(end.lam, infinite, end.done, end.steps)


def _with_output_axis(problem: RowProblem) -> RowProblem:
    return problem._replace(y=problem.y.reshape(len(problem.y), -1))
