"""Least squares, ridge and derived directions."""

import jaxreg
from tests.catalog.entry import Entry

SMOOTH = ("differentiable", "wide", "squared")


def ols(X, y, param=None, **options):
    return jaxreg.ols(X, y, **options)


ENTRIES = [
    Entry("ols", ols, None, (*SMOOTH, "unscaled")),
    Entry("ridge", jaxreg.ridge, (100.0, 5.0, 0.2), SMOOTH),
    Entry("ridge_by_df", jaxreg.ridge_by_df, (0.2, 0.5, 0.9), SMOOTH),
]
