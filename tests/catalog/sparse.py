"""The sparse penalties on coordinate descent and proximal gradient."""

from functools import partial

import numpy as np

import jaxreg
from tests.catalog import penalties
from tests.catalog.entry import Entry

_CONVEX = ("differentiable", "wide", "squared", "convex", "lam")
_LOCAL = ("differentiable", "wide", "squared", "lam")
_LAMS = (0.5, 0.2, 0.05)


def _group_lasso(X, y, lam=None, **options):
    groups = np.arange(np.shape(X)[-1]) // 3
    return jaxreg.group_lasso(X, y, lam, groups=groups, l1_ratio=0.2, **options)


ENTRIES = [
    Entry("lasso_prox", partial(jaxreg.lasso, solver="prox"), _LAMS, _CONVEX),
    Entry("elastic_net", jaxreg.elastic_net, _LAMS, (*_CONVEX, "mixed_units")),
    Entry("group_lasso", _group_lasso, _LAMS, (*_CONVEX, "ordered")),
    Entry("scad", jaxreg.scad, _LAMS, (*_LOCAL, "ordered"), penalties.scad),
    Entry("mcp", jaxreg.mcp, _LAMS, (*_LOCAL, "ordered"), penalties.mcp),
]
