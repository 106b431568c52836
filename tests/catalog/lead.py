from functools import partial

import jaxreg
from tests.catalog.entry import Entry

SMOOTH = ("differentiable", "wide", "squared")

ENTRIES = [
    Entry(
        "lasso",
        jaxreg.lasso,
        (0.5, 0.2, 0.05),
        ("differentiable", "wide", "squared", "convex", "lam"),
    ),
    Entry("lar", jaxreg.lar, (1.0, 2.5, 5.0), ("wide", "squared")),
    Entry(
        "fs0",
        partial(jaxreg.lar, variant="stagewise"),
        (1.0, 2.5, 5.0),
        ("wide", "squared", "knots"),
    ),
    Entry(
        "lasso_by_fraction", jaxreg.lasso_by_fraction, (0.1, 0.4, 0.9), (*SMOOTH, "needs_the_end")
    ),
    Entry("lasso_by_bound", jaxreg.lasso_by_bound, (0.5, 1.5, 3.0), SMOOTH),
]
