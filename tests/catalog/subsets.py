"""The subset and stagewise methods."""

import jaxreg
from tests.catalog.entry import Entry

_SIZES = (1, 2, 4)

ENTRIES = [
    Entry(
        "forward_stepwise", jaxreg.forward_stepwise, _SIZES, ("differentiable", "squared", "wide")
    ),
    Entry("backward_stepwise", jaxreg.backward_stepwise, _SIZES, ("differentiable", "squared")),
    Entry("best_subset", jaxreg.best_subset, _SIZES, ("differentiable", "squared")),
    Entry("forward_stagewise", jaxreg.forward_stagewise, (1, 4, 20), ("squared", "wide")),
]
