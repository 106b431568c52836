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
    Entry("ridge_by_bound", jaxreg.ridge_by_bound, (0.01, 0.1, 0.5), SMOOTH),
    Entry("pcr", jaxreg.pcr, (0, 1, 3), SMOOTH),
    Entry("pls", jaxreg.pls, (0, 1, 3), (*SMOOTH, "outputs")),
    Entry("reduced_rank", jaxreg.reduced_rank, (0, 1, 2), (*SMOOTH, "outputs")),
    Entry("curds_and_whey", jaxreg.curds_and_whey, (100.0, 5.0, 0.0), ("squared", "outputs")),
]
