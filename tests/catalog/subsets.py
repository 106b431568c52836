"""The subset and stagewise methods."""

import jaxreg
from tests.catalog.entry import Entry

_SIZES = (1, 2, 4)


def _stepwise(X, y, param=None, **options):
    return jaxreg.stepwise(X, y, **options)


ENTRIES = [
    Entry(
        "forward_stepwise", jaxreg.forward_stepwise, _SIZES, ("differentiable", "squared", "wide")
    ),
    Entry(
        "backward_stepwise",
        jaxreg.backward_stepwise,
        _SIZES,
        ("differentiable", "squared", "backward"),
    ),
    Entry("best_subset", jaxreg.best_subset, _SIZES, ("differentiable", "squared")),
    Entry("stepwise", _stepwise, None, ("differentiable", "squared", "aic")),
    Entry(
        "forward_stagewise",
        jaxreg.forward_stagewise,
        (1, 4, 20),
        ("squared", "wide", "own_grid", "specks"),
    ),
]
