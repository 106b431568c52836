"""Least angle regression and its lasso and FS₀ variants, and the lasso by a bound on ‖β‖₁."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import (
    Fit,
    Method,
    Pads,
    Problem,
    RowProblem,
    Solution,
    describe,
    largest_over_outputs,
)
from jaxreg.inputs import Argument, Data, check_choice, check_count, explains_keywords
from jaxreg.penalties import Lasso, LeastAngle, Posed
from jaxreg.runtime import check_gram, check_size
from jaxreg.shapes import Keywords, Loaded, OneOrMore, Options, Values
from jaxreg.solvers.audit import (
    audit_bounded_correlations,
    audit_path,
    is_curved_after_all,
    with_doubts,
)
from jaxreg.solvers.homotopy import paths
from jaxreg.solvers.homotopy.certificate import path_gaps
from jaxreg.solvers.homotopy.pivots import Variant
from jaxreg.solvers.homotopy.samples import Samples
from jaxreg.solvers.norm_bound import follow_bounds, norm_of_end

# Default room for each variable that can be active at once: it may leave and come back.
_STEPS_PER_VARIABLE = {"lar": 1, "lasso": 4, "stagewise": 12}
_SPARE_STEPS = 64
_DEFAULT_MODELS = 100
_REMEDY = "Raise max_steps if the path was cut short; otherwise use float64."


@explains_keywords
def lar(
    X: Values,
    y: Values,
    step: OneOrMore | None = None,
    *,
    variant: Variant = "lar",
    max_steps: int | None = None,
    weights: Values | None = None,
    intercept: bool = True,
    standardize: bool = True,
) -> Fit:
    """The exact piecewise-linear path of least angle regression (ESL Algorithm 3.2).

    Args:
        X, y: (n, p), and (n,) or (n, K).
        step: Steps along the path, 0 being the empty model. A fractional step interpolates, and
            one past the end gives the last model. The default is 0, 1, …, `max_steps`.
        variant: `"lar"`; `"lasso"`, where a variable leaves when it reaches zero (3.2a); or
            `"stagewise"`, infinitesimal forward stagewise FS₀ (3.2b).
        max_steps: Room for the path. The default is min(n, p) for `"lar"`, and 4 or 12 times that,
            plus 64, for the other two. A model beyond it is marked as not converged.
        weights, intercept, standardize: As for every method.

    Returns:
        A `Fit`. Its `details` hold `"lam"`, the largest absolute correlation with the residual,
        which is the lasso's λ, and `"arc_length"`, the L1 length of the path so far, in the
        coefficients of the standardised columns.

    >>> X = [[1.0, 0.0], [0.0, 1.0], [0.0, 0.0]]
    >>> lar(X, [3.0, 1.0, 0.0], intercept=False, standardize=False).coef.round(6).tolist()
    [[0.0, 0.0], [2.0, 0.0], [3.0, 1.0]]
    """
    check_choice("variant", variant, tuple(_STEPS_PER_VARIABLE))
    static = {"variant": variant, "max_steps": _checked(max_steps), "whole": step is None}
    return _LAR(
        X, y, step, weights=weights, intercept=intercept, standardize=standardize, static=static
    )


@explains_keywords
def lasso_by_fraction(
    X: Values,
    y: Values,
    s: OneOrMore | None = None,
    *,
    max_steps: int | None = None,
    weights: Values | None = None,
    intercept: bool = True,
    standardize: bool = True,
) -> Fit:
    """The lasso with ‖β‖₁ at most `s` times its value at the end of the path.

    The norm is that of the standardised columns' coefficients. `s` is in [0, 1], by default 100
    even steps. If round-off leaves the norm at the end in doubt by over 1%, as it can in float32,
    the models are marked as not converged. The rest, and the result's `details`, are as in `lar`.
    """
    static = {"variant": "lasso", "max_steps": _checked(max_steps), "relative": True}
    return _BY_FRACTION(
        X, y, s, weights=weights, intercept=intercept, standardize=standardize, static=static
    )


@explains_keywords
def lasso_by_bound(
    X: Values,
    y: Values,
    bound: OneOrMore | None = None,
    *,
    max_steps: int | None = None,
    weights: Values | None = None,
    intercept: bool = True,
    standardize: bool = True,
) -> Fit:
    """Minimises RSS subject to ‖β‖₁ ≤ `bound` (ESL 3.51).

    The norm is that of the standardised columns' coefficients. By default `bound` takes 100 even
    steps to the end of the path. The rest, and the result's `details`, are as in `lar`.
    """
    static = {"variant": "lasso", "max_steps": _checked(max_steps), "relative": False}
    return _BY_BOUND(
        X, y, bound, weights=weights, intercept=intercept, standardize=standardize, static=static
    )


def _checked(max_steps: int | None) -> int | None:
    return None if max_steps is None else check_count("max_steps", max_steps)


def _room(most_active: int, variant: Variant, max_steps: int | None) -> int:
    """How many knots there is room for."""
    if max_steps is None:
        max_steps = _STEPS_PER_VARIABLE[variant] * most_active + _SPARE_STEPS * (variant != "lar")
    return max_steps + 1


def _check(
    data: Data,
    names: Sequence[str] | None,
    path: Loaded | None,
    arguments: Options,
    static: Keywords,
) -> None:
    rows, p = data.X.shape
    alternative = "Use lasso at a grid of lam."
    check_gram(p if paths.suits_gram(rows, p) else rows, alternative)
    static["size"] = _room(min(rows, p), static["variant"], static.pop("max_steps"))
    check_size("The path's knots", (static["size"], p), f"Lower max_steps. {alternative}")


def _solution(
    problem: Problem,
    variant: Variant,
    knots: Samples,
    position: Array | None,
    reached: Array,
    careful: bool,
) -> Solution:
    """The models at these fractional steps, or at every step."""
    moves = jnp.diff(knots.coef, axis=0, prepend=knots.coef[:1])
    coef, lams, steps = knots.coef, knots.lams, knots.steps
    arc_length = jnp.cumsum(jnp.abs(moves).sum(1))
    if position is not None:
        coef, lams, arc_length = (paths.between(v, position) for v in (coef, lams, arc_length))
        steps = jnp.minimum(jnp.ceil(position).astype(steps.dtype), steps[-1])
        moves = moves[steps]
    gap = path_gaps(problem, Lasso(), lams, coef) if variant == "lasso" else None
    solution = Solution(
        coef=coef,
        df=(coef != 0).sum(1),
        solved=(reached | knots.finished) & paths.is_on_path(problem, variant, coef, lams, moves),
        n_iter=steps,
        gap=gap,
        details={"lam": lams, "arc_length": arc_length},
    )
    # The end of a path claims to be least squares, whatever round-off has left of its λ.
    lams = jnp.where(knots.finished & (lams <= knots.lams[-1]), 0, lams)
    solution = with_doubts(solution, Posed(problem, Lasso(), False), lams, coef, None)
    return solution._replace(doubtful=solution.doubtful | careful, evidence=(lams, coef))


def _audit(
    rows: RowProblem, path: Array, evidence: tuple[Array, Array], variant: Variant, **_: object
) -> Array:
    if variant == "lasso":
        return audit_path(rows, Lasso(), *evidence, convex=True)
    return audit_bounded_correlations(rows, Lasso(), *evidence)


def _solve_steps(
    problem: Problem, steps: Array, variant: Variant, size: int, whole: bool, careful: bool = False
) -> Solution:
    wanted = jnp.minimum(jnp.ceil(steps.max()) + 1, size).astype(jnp.int32)
    knots = paths.knots_of(problem, variant, size, wanted, careful)
    # The last model of a default path must be the path's end.
    last = knots.filled.astype(steps.dtype) - 1
    reached = steps < last if whole else steps <= last
    return _solution(problem, variant, knots, None if whole else steps, reached, careful)


def _solve_bounds(
    problem: Problem,
    bounds: Array,
    variant: Variant,
    size: int,
    relative: bool,
    careful: bool = False,
) -> Solution:
    frozen, fixed = lax.stop_gradient((problem, bounds))
    knots = paths.knots_of(frozen, variant, size, size, careful)
    norms = jnp.abs(knots.coef).sum(1)
    targets = fixed * norms[-1] if relative else fixed
    reached = fixed == 0 if relative else targets <= norms[-1]
    solution = _solution(
        frozen, variant, knots, paths.position_of(norms, targets), reached, careful
    )
    if relative:
        trusted = reached | paths.has_clear_end(frozen, knots.lams, norms)
        solution = solution._replace(solved=solution.solved & trusted)
    details = dict(solution.details or {})
    models = solution.coef, details["lam"]
    coef, details["lam"] = follow_bounds(problem, bounds, relative, models, knots.coef[-1])
    return solution._replace(coef=coef, mean_square=None, details=details)


def _all_steps(problem: Problem, size: int, **_: object) -> Array:
    return jnp.arange(size)


def _fractions(problem: Problem, **_: object) -> Array:
    return jnp.linspace(0, 1, _DEFAULT_MODELS, dtype=problem.diagonal.dtype)


def _even_bounds(
    problem: Problem, variant: Variant, size: int, careful: bool = False, **_: object
) -> Array:
    def end_norm(one: Problem) -> Array:
        knots = paths.knots_of(lax.stop_gradient(one), variant, size, size, careful)
        return norm_of_end(one, knots.coef[-1])

    return _fractions(problem) * largest_over_outputs(end_norm, problem)


def _method(
    name: str,
    param: Argument,
    solve: Callable[..., Solution],
    default_path: Callable[..., Array],
    penalty: type[Lasso] = Lasso,
) -> Method:
    return Method(
        name,
        param,
        solve,
        default_path,
        uses_gram=lambda rows, p, careful=False, **_: paths.suits_gram(rows, p) and not careful,
        audit=_audit,
        second_look=is_curved_after_all,
        differentiable=solve is _solve_bounds,
        careful={"careful": True},
        check=_check,
        remedy=_REMEDY,
        penalty=penalty.blank(),
        matrix_free=True,
        pads=Pads.ROWS,
    )


_LAR = _method(
    "lar", Argument("step", 0, ends="[]", shape="path"), _solve_steps, _all_steps, LeastAngle
)
_BY_FRACTION = _method(
    "lasso_by_fraction", Argument("s", 0, 1, "[]", "path"), _solve_bounds, _fractions
)
_BY_BOUND = _method(
    "lasso_by_bound", Argument("bound", 0, ends="[]", shape="path"), _solve_bounds, _even_bounds
)

describe(lar, _LAR)
describe(lasso_by_fraction, _BY_FRACTION)
describe(lasso_by_bound, _BY_BOUND)
