"""One method, as the suites that run over all methods call it."""

import dataclasses
from collections.abc import Callable


@dataclasses.dataclass(frozen=True)
class Entry:
    """A method with its options.

    Attributes:
        name: The test id.
        fit: `fit(X, y, param, weights=...)`, for any number of columns.
        params: Three valid values of the third argument, simplest model first; None if it has none.
        traits: Which of these hold: "differentiable", "wide" (takes p > n), "squared" (the loss is
            squared error), "convex" (carries a gap), "lam" (the parameter is on the lasso's
            scale), "ordered" (the order of the columns matters), "outputs" (needs a matrix y).
    """

    name: str
    fit: Callable
    params: tuple | None
    traits: tuple[str, ...] = ()
