"""Regression on derived directions: principal components and partial least squares."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxreg.core import Fit, Method, Pads, RowProblem, Solution, describe
from jaxreg.inputs import Argument, explains_keywords
from jaxreg.linalg import divide_or_zero, matmul, rank_tolerance
from jaxreg.methods.spectral.ols import check_factor_size
from jaxreg.runtime import in_turn, loops
from jaxreg.shapes import OneOrMore, Values
from jaxreg.solvers.spectral.partial_least_squares import derived_inputs
from jaxreg.solvers.spectral.spectrum import Spectrum, ridge_spectrum


@explains_keywords
def pcr(
    X: Values,
    y: Values,
    components: OneOrMore | None = None,
    *,
    weights: Values | None = None,
    intercept: bool = True,
    standardize: bool = True,
) -> Fit:
    """Least squares on the first principal components of X, ESL (3.61).

    Args:
        X: (n, p), tall or wide.
        y: (n,) or (n, K).
        components: A whole number, a vector of them, or None for 0, 1, 2, … Components beyond the
            rank of X add nothing.
        weights: (n,), the number of times each row counts.
        intercept: Whether to centre the data and fit one.
        standardize: Whether to take the components of columns scaled to unit variance.

    Returns:
        A fit whose `details` hold, for each model: `"direction"` (p,), the unit vector that gives
        its last component from the centred, scaled columns; `"explained_variance"`, the share of
        their variance that its components explain; and `"shrinkage"` (min(n, p),), the factor on
        the least-squares coefficient of each principal component.

    >>> path = pcr([[1, 1], [-1, -1], [1, 0], [-1, 0]], [2, -2, 1, -1])
    >>> print(path.details["explained_variance"].round(3))
    [0.    0.854 1.   ]
    """
    flags = {"intercept": intercept, "standardize": standardize}
    static = {"centred": intercept, "even": standardize}
    return _PCR(X, y, components, weights=weights, static=static, **flags)


@explains_keywords
def pls(
    X: Values,
    y: Values,
    components: OneOrMore | None = None,
    *,
    weights: Values | None = None,
    intercept: bool = True,
    standardize: bool = True,
) -> Fit:
    """Partial least squares, ESL Algorithm 3.3. The arguments and `details` are `pcr`'s.

    Several outputs share their directions (PLS2) and are not scaled; `"shrinkage"` then has a last
    axis for them. `df` counts the components, which understates the freedom of a fit that chose
    them by looking at y.
    """
    flags = {"intercept": intercept, "standardize": standardize}
    static = {"centred": intercept, "even": standardize}
    fit = _PLS(X, y, components, weights=weights, static=static, **flags)
    if fit.intercept.ndim > len(fit.shape):
        return fit
    details = {**fit.details, "shrinkage": fit.details["shrinkage"][..., 0]}
    return dataclasses.replace(fit, details=details)


def leading_signs(vectors: Array) -> Array:
    """±1 for each row, making its largest entry positive; of near ties, the first."""
    size = jnp.abs(vectors)
    first = jnp.argmax(size >= 0.999 * size.max(-1, keepdims=True), axis=-1, keepdims=True)
    return jnp.where(jnp.take_along_axis(vectors, first, -1) < 0, -1, 1).astype(vectors.dtype)


def _solve_pcr(problem: RowProblem, path: Array, centred: bool, even: bool) -> Solution:
    spectrum = _with_ties_ordered(ridge_spectrum(problem, even=even))
    number = jnp.where(spectrum.kept, jnp.cumsum(spectrum.kept, dtype=path.dtype), jnp.inf)
    used = (number[None] <= path[:, None]).astype(path.dtype)
    last = (number[None] == path[:, None]).astype(path.dtype)
    fitted = used[:, None] * spectrum.scores[None]
    return _solution(spectrum, fitted, used, matmul(used, _variance_shares(spectrum)), last, used)


def _solve_pls(problem: RowProblem, path: Array, centred: bool, even: bool) -> Solution:
    spectrum = ridge_spectrum(problem, even=even)
    scores, shares = spectrum.scores, _variance_shares(spectrum)
    inputs = derived_inputs(shares, scores, jnp.minimum(path.max(), spectrum.rank))
    number = jnp.where(inputs.any(1), jnp.arange(1, len(inputs) + 1, dtype=path.dtype), jnp.inf)
    used = (number[None] <= path[:, None]).astype(path.dtype)
    fitted = matmul(used[:, None] * matmul(scores, inputs.T)[None], inputs)
    fitted = jnp.where((path >= spectrum.rank)[:, None, None], scores, fitted)
    present = jnp.abs(scores) > rank_tolerance(scores) * jnp.abs(scores).max(1, keepdims=True)
    shrinkage = divide_or_zero(fitted, jnp.where(present, scores, 0)).mT
    explained = matmul(used, matmul(inputs**2, shares))
    last = matmul((number[None] == path[:, None]).astype(path.dtype), inputs)
    return _solution(spectrum, fitted, used, explained, last, shrinkage)


@in_turn
def _with_ties_ordered(spectrum: Spectrum) -> Spectrum:
    """Turns components of equal variance toward the earlier columns, or round-off would choose."""
    costs = spectrum.costs
    tied = spectrum.kept[1:] & (jnp.abs(jnp.diff(costs)) <= 8 * rank_tolerance(costs) * costs[1:])

    def ordered() -> Spectrum:
        group = jnp.cumsum(jnp.append(False, ~tied)).astype(costs.dtype)
        together = (group[None] == group[:, None]).astype(costs.dtype)
        axes = spectrum.directions * divide_or_zero(1, jnp.sqrt(costs))[:, None]
        position = jnp.linspace(0, 1, axes.shape[1], dtype=costs.dtype) ** 0.5
        matrix = matmul(axes * position[None], axes.T) * together + jnp.diag(2 * group)
        rotation = jnp.linalg.eigh(matrix)[1].T * together
        return spectrum._replace(
            directions=matmul(rotation, spectrum.directions),
            duals=matmul(rotation, spectrum.duals),
            scores=matmul(spectrum.scores, rotation.T),
        )

    return loops.cond(tied.any(), ordered, lambda: spectrum)


def _variance_shares(spectrum: Spectrum) -> Array:
    variances = divide_or_zero(1, spectrum.costs)
    return divide_or_zero(variances, variances.sum())


def _solution(
    spectrum: Spectrum, fitted: Array, used: Array, explained: Array, last: Array, shrinkage: Array
) -> Solution:
    """`fitted` (L, K, k) and `last` (L, k) are in the coordinates of the principal components."""
    direction = matmul(last, spectrum.directions)
    direction = divide_or_zero(direction, jnp.linalg.norm(direction, axis=1, keepdims=True))
    return Solution(
        coef=matmul(fitted, spectrum.directions).mT,
        df=used.sum(1) * len(spectrum.scores),
        mean_square=spectrum.mean_square(fitted),
        details={
            "direction": direction * leading_signs(direction),
            "explained_variance": explained,
            "shrinkage": shrinkage,
        },
    )


def _all_components(problem: RowProblem, centred: bool, even: bool) -> Array:
    rows, p = problem.design.shape
    return jnp.arange(min(rows - centred, p) + 1)


_COMPONENTS = Argument("components", 0, shape="path", whole=True)
_PCR, _PLS = (
    Method(
        name,
        _COMPONENTS,
        solve,
        _all_components,
        check=check_factor_size,
        joint=True,
        compressible=True,
        pads=Pads.ROWS,
    )
    for name, solve in (("pcr", _solve_pcr), ("pls", _solve_pls))
)
describe(pcr, _PCR)
describe(pls, _PLS)
