"""SCAD, MCP and the bridge (ESL 3.53), which shrink large coefficients less than the lasso."""

from jaxreg.core import Fit, describe
from jaxreg.inputs import explains_keywords
from jaxreg.losses import Squared
from jaxreg.methods.penalized.driver import fit_penalized, method_for
from jaxreg.penalties import Bridge, Mcp, Scad
from jaxreg.shapes import ByColumn, Number, OneOrMore, Values


@explains_keywords
def scad(
    X: Values,
    y: Values,
    lam: OneOrMore | None = None,
    *,
    a: Number = 3.7,
    weights: Values | None = None,
    intercept: bool = True,
    standardize: bool = True,
    penalty_factor: ByColumn | None = None,
    solver: str = "auto",
    tol: Number | None = None,
    max_iter: Number | None = None,
    init: ByColumn | None = None,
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
    return fit_penalized("scad", Squared.blank(), Scad.blank(), locals())


@explains_keywords
def mcp(
    X: Values,
    y: Values,
    lam: OneOrMore | None = None,
    *,
    gamma: Number = 3.0,
    weights: Values | None = None,
    intercept: bool = True,
    standardize: bool = True,
    penalty_factor: ByColumn | None = None,
    solver: str = "auto",
    tol: Number | None = None,
    max_iter: Number | None = None,
    init: ByColumn | None = None,
) -> Fit:
    """Finds a local minimum of RSS/(2n) + Σ J(|β_j|), with Zhang's minimax concave penalty J.

    The slope of J is lam at zero, and falls evenly to zero at gamma·lam. Everything else is as in
    `scad`.

    Args:
        gamma: Above 1. Hard thresholding is the limit as it falls, and the lasso as it grows.
    """
    return fit_penalized("mcp", Squared.blank(), Mcp.blank(), locals())


@explains_keywords
def bridge(
    X: Values,
    y: Values,
    lam: OneOrMore | None = None,
    *,
    q: Number = 0.5,
    weights: Values | None = None,
    intercept: bool = True,
    standardize: bool = True,
    penalty_factor: ByColumn | None = None,
    solver: str = "auto",
    tol: Number | None = None,
    max_iter: Number | None = None,
    init: ByColumn | None = None,
) -> Fit:
    """Minimises RSS/(2n) + lam·Σ |β_j|^q.

    For q ≥ 1 the minimum is global, and `gap` is the relative optimality residual. Below 1 the
    minimum is local: no change in one coefficient lowers the objective, but another start or grid
    may find a better model. The arguments not listed here are those of `lasso`.

    Args:
        q: The exponent, above 0. 1 gives the lasso; above 1 no coefficient is set to zero.
    """
    return fit_penalized("bridge", Squared.blank(), Bridge.blank(), locals())


describe(scad, method_for(Squared.blank(), Scad.blank()))
describe(mcp, method_for(Squared.blank(), Mcp.blank()))
describe(bridge, method_for(Squared.blank(), Bridge.blank()))
