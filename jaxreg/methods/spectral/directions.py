"""Regression on derived directions: principal components and partial least squares."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import NO_ROOM, Fit, Method, Pads, RowProblem, Solution, describe, room_for
from jaxreg.designs import by_products
from jaxreg.inputs import Argument, Data, explains_keywords
from jaxreg.linalg import divide_or_zero, matmul, rank_tolerance, safe_sqrt
from jaxreg.methods.spectral.ols import check_factor_size
from jaxreg.runtime import in_turn, loops
from jaxreg.shapes import Keywords, Loaded, OneOrMore, Values
from jaxreg.solvers.formulas import with_formula
from jaxreg.solvers.spectral.partial_least_squares import derived_inputs
from jaxreg.solvers.spectral.smooth_directions import (
    Directions,
    partial_directions,
    principal_directions,
)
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
    return _PLS(X, y, components, weights=weights, static=static, **flags)


def leading_signs(vectors: Array) -> Array:
    """±1 for each row, making its largest entry positive; of near ties, the first."""
    size = jnp.abs(vectors)
    first = jnp.argmax(size >= 0.999 * size.max(-1, keepdims=True), axis=-1, keepdims=True)
    return jnp.where(jnp.take_along_axis(vectors, first, -1) < 0, -1, 1).astype(vectors.dtype)


class _Models(NamedTuple):
    """What has a derivative, for each of L models. `coef` is (L, K, p)."""

    coef: Array
    mean_square: Array
    direction: Array
    explained_variance: Array
    shrinkage: Array


class _Steps(NamedTuple):
    """For each of L models, 1 on the k directions that it `used`, and on the `last` of them."""

    used: Array
    last: Array

    @classmethod
    def of(cls, exists: Array, path: Array) -> "_Steps":
        number = jnp.where(exists, jnp.cumsum(exists, dtype=path.dtype), jnp.inf)[None]
        used, last = number <= path[:, None], number == path[:, None]
        return cls(used.astype(path.dtype), last.astype(path.dtype))


def _solve_pcr(problem: RowProblem, path: Array, even: bool, **_: object) -> Solution:
    spectrum = _with_ties_ordered(ridge_spectrum(problem, even=even))
    used, last = steps = _Steps.of(spectrum.kept, lax.stop_gradient(path))
    fitted, explained = (
        used[:, None] * spectrum.scores[None],
        matmul(used, _variance_shares(spectrum)),
    )
    models = _models(spectrum, fitted, last, explained, used)
    return _solution(with_formula(models, _smooth_pcr, problem, spectrum, steps), used)


def _smooth_pcr(problem: RowProblem, spectrum: Spectrum, steps: _Steps) -> _Models:
    components = principal_directions(problem, spectrum, cuts=steps.last.any(0)[:-1])
    coef = matmul(steps.used[:, None] * components.scores(problem)[None], components.directions)
    return _smooth_models(problem, components, steps, coef, steps.used)


def _solve_pls(
    problem: RowProblem, path: Array, even: bool, single: bool, most: int | None, **_: object
) -> Solution:
    if most is not None:
        return _pls_by_products(problem, lax.stop_gradient(path), most)
    spectrum, path = ridge_spectrum(problem, even=even), lax.stop_gradient(path)
    scores, shares = spectrum.scores, _variance_shares(spectrum)
    inputs = derived_inputs(shares, scores, jnp.minimum(path.max(), spectrum.rank))
    exists = inputs.any(1)
    used, last = steps = _Steps.of(exists, path)
    fitted = matmul(used[:, None] * matmul(scores, inputs.T)[None], inputs)
    fitted = jnp.where((path >= spectrum.rank)[:, None, None], scores, fitted)
    explained = matmul(used, matmul(inputs**2, shares))
    models = _models(spectrum, fitted, matmul(last, inputs), explained, _factors(fitted, scores))
    models = with_formula(models, _smooth_pls, problem, spectrum, steps, path, exists)
    return _solution(
        models._replace(shrinkage=models.shrinkage[..., 0]) if single else models, used
    )


def _pls_by_products(problem: RowProblem, path: Array, most: int) -> Solution:
    """It finds no principal components, and so has no shrinkage factors."""
    inputs = partial_directions(problem, path.max().astype(jnp.int32), most)
    steps = _Steps.of(inputs.directions.any(1), path)
    coef = matmul(steps.used[:, None] * inputs.scores(problem)[None], inputs.directions)
    solution = _solution(_smooth_models(problem, inputs, steps, coef, path), steps.used)
    details = {k: v for k, v in (solution.details or {}).items() if k != "shrinkage"}
    return solution._replace(
        details=details, valid=(path <= most) | (most >= min(problem.design.shape))
    )


def _smooth_pls(
    problem: RowProblem, spectrum: Spectrum, steps: _Steps, path: Array, exists: Array
) -> _Models:
    count = exists.sum(dtype=jnp.int32)
    inputs, components = partial_directions(problem, count), principal_directions(problem, spectrum)
    coef = matmul(steps.used[:, None] * inputs.scores(problem)[None], inputs.directions)
    scores = components.scores(problem)
    # A model with components to spare stays least squares as the data moves.
    whole = (path >= spectrum.rank) | (path > count.astype(path.dtype))
    coef = jnp.where(whole[:, None, None], matmul(scores, components.directions), coef)
    shrinkage = _factors(matmul(coef, components.duals.T), scores)
    return _smooth_models(problem, inputs, steps, coef, shrinkage)


def _factors(fitted: Array, scores: Array) -> Array:
    """`fitted` (L, K, k) over least squares, as (L, k, K); 0 where an output has no part."""
    present = jnp.abs(scores) > rank_tolerance(scores) * jnp.abs(scores).max(1, keepdims=True)
    return divide_or_zero(fitted, jnp.where(present, scores, 0)).mT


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


def _models(
    spectrum: Spectrum, fitted: Array, last: Array, explained: Array, shrinkage: Array
) -> _Models:
    """`fitted` (L, K, k) and `last` (L, k) are in the coordinates of the principal components."""
    direction = _unit_rows(matmul(last, spectrum.directions))
    coef = matmul(fitted, spectrum.directions)
    return _Models(coef, spectrum.mean_square(fitted), direction, explained, shrinkage)


def _smooth_models(
    problem: RowProblem, basis: Directions, steps: _Steps, coef: Array, shrinkage: Array
) -> _Models:
    shares = divide_or_zero((basis.duals**2).sum(1), problem.diagonal.sum())
    direction = _unit_rows(matmul(steps.last, basis.directions))
    explained = matmul(steps.used, shares)
    return _Models(coef, problem.mean_square(coef.mT), direction, explained, shrinkage)


def _unit_rows(vectors: Array) -> Array:
    lengths = safe_sqrt((vectors**2).sum(1, keepdims=True))
    return divide_or_zero(vectors, lengths) * leading_signs(lax.stop_gradient(vectors))


def _solution(models: _Models, used: Array) -> Solution:
    details = models._asdict()
    coef, mean_square = details.pop("coef"), details.pop("mean_square")
    return Solution(coef.mT, used.sum(1) * coef.shape[1], mean_square=mean_square, details=details)


def _check(
    data: Data, names: object, path: Loaded | None, arguments: object, static: Keywords
) -> None:
    check_factor_size(data)
    most = min(room_for(path), *data.X.shape) if by_products(data.X) else None
    static.update(single=data.y.ndim == 1, most=most)


def _all_components(problem: RowProblem, centred: bool, most: int | None, **_: object) -> Array:
    rows, p = problem.design.shape
    return jnp.arange(min(rows - centred, most or p) + 1)


_COMPONENTS = Argument("components", 0, shape="path", whole=True)
_PCR, _PLS = (
    Method(
        name,
        _COMPONENTS,
        solve,
        _all_components,
        check=_check,
        differentiable=True,
        joint=True,
        compressible=True,
        pads=Pads.ROWS,
        matrix_free=name == "pls" and (lambda _, X: X.by_products),
        invalid=NO_ROOM,
    )
    for name, solve in (("pcr", _solve_pcr), ("pls", _solve_pls))
)
describe(pcr, _PCR)
describe(pls, _PLS)
