"""One method, as the suites that run over all methods call it."""

import dataclasses
from collections.abc import Callable

TRAITS = {
    "differentiable": "it has derivatives",
    "wide": "it takes more columns than rows",
    "squared": "the loss is squared error",
    "convex": "it carries a gap",
    "lam": "the parameter is on the lasso's scale",
    "ordered": "the order of the columns matters, as with groups or options for each column",
    "outputs": "it needs a matrix y",
    "coupled": "the columns of its y are one response",
    "classes": "it has three coefficients for each column",
    "unnamed": "it passes on the values of X alone",
    "unscaled": "it does not standardise the columns",
    "constrained": "bounds or excluded columns keep lam = 0 from being least squares",
    "aic": "it stops where no move lowers AIC",
    "backward": "it starts from any one basis of dependent columns",
    "own_grid": "its default grid depends on the precision",
    "knots": "its default path is of knots, and float32 joins those that nearly tie",
    "flat": "deep in its path only a tiny ridge term curves, which float32 hardly sees",
    "faceted": "the same at any lam, so float32 fixes its objective to tol but its fit to √tol",
    "specks": "once y is fitted, round-off chooses the columns that take its last tiny steps",
    "mixed_units": "its parameter has no one power of the unit of y",
    "needs_the_end": "the end of the whole path sets the scale of its parameter",
    "screened": "it is run on the long shape alone",
    "saturates": "late in its path on a resample, float32 fixes its objective but not its link",
}


@dataclasses.dataclass(frozen=True)
class Entry:
    """A method with its options.

    Attributes:
        name: The test id.
        fit: `fit(X, y, param, weights=...)`, for any number of columns.
        params: Three valid values of the third argument, simplest model first; None if it has
            none. Floats are differentiated; integers are not.
        traits: Those of `TRAITS` that hold.
        penalty: `(standardised coef, lam) -> value` in NumPy, for a method with several answers
            whose RSS differs.
    """

    name: str
    fit: Callable
    params: tuple | None
    traits: tuple[str, ...] = ()
    penalty: Callable | None = None
