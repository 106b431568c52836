"""SCAD, MCP and the bridge (ESL 3.53), which shrink large coefficients less than the lasso."""

from typing import Unpack

from jaxreg.core import Fit
from jaxreg.methods.penalized.driver import describe_penalized, fit_penalized
from jaxreg.methods.penalized.keywords import Shared, with_shared_keywords
from jaxreg.penalties import Bridge, Mcp, Scad
from jaxreg.shapes import Number, OneOrMore, Values


@with_shared_keywords
def scad(
    X: Values,
    y: Values,
    lam: OneOrMore | None = None,
    *,
    a: Number = 3.7,
    **options: Unpack[Shared],
) -> Fit:
    """Finds a local minimum of RSS/(2n) + Σ J(|β_j|), with Fan and Li's penalty J.

    The slope of J is lam up to |β_j| = lam, and falls evenly to zero at a·lam. The objective is not
    convex: the fit is the stationary point reached by warm starts down from λ_max, or from `init`,
    so it can depend on the grid and the solver. `gap` is NaN, `tol` is on the relative violation
    of the first-order conditions, and `df` counts the nonzero coefficients.

    The arguments not listed here are those of `lasso`.

    Args:
        a: Above 2. The lasso is the limit as it grows.
        penalty_factor: Multiplies lam for each column.
        solver: "auto", "cd" or "prox".
    """
    return fit_penalized("scad", Scad.blank(), (X, y, lam), {**options, "a": a})


@with_shared_keywords
def mcp(
    X: Values,
    y: Values,
    lam: OneOrMore | None = None,
    *,
    gamma: Number = 3.0,
    **options: Unpack[Shared],
) -> Fit:
    """Finds a local minimum of RSS/(2n) + Σ J(|β_j|), with Zhang's minimax concave penalty J.

    The slope of J is lam at zero, and falls evenly to zero at gamma·lam. Everything else is as in
    `scad`.

    Args:
        gamma: Above 1. Hard thresholding is the limit as it falls, and the lasso as it grows.
    """
    return fit_penalized("mcp", Mcp.blank(), (X, y, lam), {**options, "gamma": gamma})


@with_shared_keywords
def bridge(
    X: Values,
    y: Values,
    lam: OneOrMore | None = None,
    *,
    q: Number = 0.5,
    **options: Unpack[Shared],
) -> Fit:
    """Minimises RSS/(2n) + lam·Σ |β_j|^q.

    For q ≥ 1 the minimum is global, and `gap` is the relative optimality residual. Below 1 the
    minimum is local: no change in one coefficient lowers the objective, but another start or grid
    may find a better model. The arguments not listed here are those of `lasso`.

    Args:
        q: The exponent, above 0. 1 gives the lasso; above 1 no coefficient is set to zero.
    """
    return fit_penalized("bridge", Bridge.blank(), (X, y, lam), {**options, "q": q})


describe_penalized(scad, Scad)
describe_penalized(mcp, Mcp)
describe_penalized(bridge, Bridge)
