"""Forward stagewise regression."""

import math

import jax.numpy as jnp
from jax import Array

from jaxreg.core import Fit, GramProblem, Method, Pads, Problem, RowProblem, Solution, describe
from jaxreg.inputs import Argument, check_choice, explains_keywords
from jaxreg.linalg import tolerance
from jaxreg.penalties import Lasso
from jaxreg.runtime import map_batch
from jaxreg.shapes import Number, OneOrMore, Values
from jaxreg.solvers.audit import audit_bounded_correlations, gradient_error, is_doubtful
from jaxreg.solvers.stagewise.steps import Rule
from jaxreg.solvers.stagewise.walk import path_end, stages_at, stages_at_fractions

_PATH_LENGTH = 100
_MAX_GRAM_COLUMNS = 4096
# By default a path takes at most this many steps, and reads at most this many numbers.
_MAX_STEPS = 5_000_000
_MAX_READS = 50_000_000_000


@explains_keywords
def forward_stagewise(
    X: Values,
    y: Values,
    step: OneOrMore | None = None,
    *,
    step_size: Number | None = None,
    along: str = "step",
    tol: Number | None = None,
    max_iter: Number | None = None,
    weights: Values | None = None,
    intercept: bool = True,
    standardize: bool = True,
) -> Fit:
    """Moves, at each step, only the coefficient of the column most correlated with the residual.

    FS (ESL 3.3.3) moves it by its simple regression coefficient, and ends at least squares. FS_ε
    (Algorithm 3.4) moves it by `step_size`, and ends when no such move lowers the RSS. Steps past
    the end repeat the last model. For the limit ε → 0, use `lar(variant="stagewise")`.

    `df` counts the non-zero coefficients, `n_iter` the steps, and `details["arc_length"]` is the
    L1 distance travelled, on the scale of `step_size`. There is no derivative.

    Args:
        X: (n, p).
        y: (n,), or (n, K) for a separate path on each output.
        step: Where on the path, as a scalar or a vector. Fractional steps interpolate, and `inf`
            is the end. None gives 100 models from the start to the end.
        step_size: ε, for columns of unit variance, or in their own units if not `standardize`.
        along: What the third argument measures: "step"; "fraction", of the whole L1 arc length
            (Figure 3.16); or "size", for the last model before more than that many coefficients
            are non-zero (Figure 3.6), whose default path is every size.
        tol: The path ends when every column's correlation with the residual, measured against
            the norm of y, is below this. The default is 1e-9, or 1e-6 in float32.
        max_iter: The most steps to take; by default five million, and fewer on large wide data.
        weights: (n,), counts of the rows.
        intercept: Whether to fit one.
        standardize: Whether steps are measured on columns of unit variance.
    """
    check_choice("along", along, tuple(_METHODS))
    return _METHODS[along](
        X,
        y,
        step,
        weights=weights,
        intercept=intercept,
        standardize=standardize,
        static={"along": along},
        step_size=step_size,
        tol=tol,
        max_iter=max_iter,
    )


def _rule(
    problem: Problem, step_size: Array | None, tol: Number | None, max_iter: Number | None
) -> Rule:
    dtype = problem.diagonal.dtype
    if tol is None:
        tol = 1e-9 if dtype == jnp.float64 else 1e-6
    if max_iter is None:
        reads = len(problem.xy) if isinstance(problem, GramProblem) else problem.design.size
        max_iter = min(_MAX_STEPS, max(_MAX_READS // reads, 1000))
    return Rule(step_size, jnp.asarray(tol, dtype), jnp.asarray(max_iter).astype(jnp.int32))


def _solve(problem: Problem, path: Array, along: str, **options: Array | None) -> Solution:
    rule = _rule(problem, **options)
    if along == "fraction":
        stages = stages_at_fractions(problem, rule, path)
    else:
        stages = stages_at(problem, rule, path, along)
    ends_at_least_squares = options["step_size"] is None and options["tol"] is None
    return Solution(
        stages.coef,
        doubtful=ends_at_least_squares and _has_doubtful_end(problem, stages.coef, rule.tol),
        evidence=stages.coef,
        df=(stages.coef != 0).sum(1),
        solved=stages.reached,
        n_iter=stages.steps,
        details={"arc_length": stages.arc_length},
    )


def _has_doubtful_end(problem: Problem, coef: Array, tol: Array) -> Array:
    """Which models are at the end, where small correlations may not mean least squares."""
    limit = tol * jnp.sqrt(problem.yy) + gradient_error(problem, coef)
    at_end = (
        jnp.abs(problem.correlation(coef)) <= limit[:, None] * jnp.sqrt(problem.diagonal)[None]
    ).all(1)
    zero = jnp.zeros(len(coef), coef.dtype)
    return at_end & is_doubtful(problem, Lasso(), zero, coef, tolerance(None, coef), violation=tol)


def _audit(rows: RowProblem, path: Array, coef: Array, **_: object) -> Array:
    # A model near the end is judged by where the path ends, which is its best one.
    last = coef[jnp.argmin(rows.mean_square(coef))][None]
    return jnp.broadcast_to(
        audit_bounded_correlations(rows, Lasso(), jnp.zeros(1, coef.dtype), last), path.shape
    )


def _default_path(problem: Problem, along: str, **options: Array | None) -> Array:
    dtype, p = problem.diagonal.dtype, len(problem.diagonal)
    if along == "size":
        return jnp.arange((p if isinstance(problem, GramProblem) else min(p, len(problem.w))) + 1)
    shares = jnp.linspace(0, 1, _PATH_LENGTH, dtype=dtype)
    if along == "fraction":
        return shares
    rule = _rule(problem, **options)
    if problem.yy.ndim:
        outputs = jnp.arange(len(problem.yy))
        ends = map_batch(lambda k: path_end(problem.output(k), rule), outputs)
    else:
        ends = path_end(problem, rule)
    # Asking for one step more than was allowed lets the last model report an unfinished path.
    last = jnp.where(ends.reached, ends.steps, ends.steps + 1).max()
    spare = jnp.maximum(last - (_PATH_LENGTH - 1), 0).astype(dtype)
    if rule.step_size is None:
        # The steps shrink geometrically. A power of two keeps round-off out of the grid.
        spare = 2 ** (shares * jnp.ceil(jnp.log2(spare + 2))) - 1
    else:
        spare = shares * spare
    return jnp.arange(_PATH_LENGTH, dtype=dtype) + jnp.floor(spare + 0.499)


def _uses_gram(rows: int, p: int, along: str) -> bool:
    # The steps are many, so a Gram matrix pays even on somewhat wide data.
    return p <= min(_MAX_GRAM_COLUMNS, 2 * rows)


_METHODS = {
    along: Method(
        "forward_stagewise",
        param,
        _solve,
        _default_path,
        arguments=(
            Argument("step_size", 0, ends="()"),
            Argument("tol", 0, ends="()"),
            Argument("max_iter", 1, 2**30, ends="[]", whole=True),
        ),
        uses_gram=_uses_gram,
        audit=_audit,
        matrix_free=True,
        remedy='Raise max_iter or tol, or use lar(variant="stagewise"), which takes few steps.',
        pads=Pads.ROWS,
    )
    for along, param in {
        "step": Argument("step", 0, math.inf, ends="[]", shape="path"),
        "fraction": Argument("fraction", 0, 1, ends="[]", shape="path"),
        "size": Argument("size", 0, shape="path", whole=True),
    }.items()
}

describe(
    forward_stagewise, lambda options: _METHODS.get(options.get("along", ""), _METHODS["step"])
)
