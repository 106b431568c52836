"""The other routes of best_subset."""

import os
from functools import partial

import jaxreg
from tests.catalog.entry import Entry

_SIZES = (1, 2, 4)
_TRAITS = ("differentiable", "squared")


def _by_aic(X, y, param=None, **options):
    return jaxreg.best_subset(X, y, criterion="aic", **options)


ENTRIES = [
    Entry("swap", partial(jaxreg.best_subset, search="swap"), _SIZES, (*_TRAITS, "wide")),
]
# It only joins the two searches that always run, and is as dear to compile as both.
if os.environ.get("JAXREG_THOROUGH") == "1":
    ENTRIES.append(Entry("best_by_aic", _by_aic, None, _TRAITS))
