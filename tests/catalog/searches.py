"""The other routes of best_subset."""

from functools import partial

import jaxreg
from tests.catalog.entry import Entry

_SIZES = (1, 2, 4)
_TRAITS = ("differentiable", "squared")


def _by_aic(X, y, param=None, **options):
    return jaxreg.best_subset(X, y, criterion="aic", **options)


ENTRIES = [
    Entry("swap", partial(jaxreg.best_subset, search="swap"), _SIZES, (*_TRAITS, "wide")),
    Entry("best_by_aic", _by_aic, None, _TRAITS),
]
