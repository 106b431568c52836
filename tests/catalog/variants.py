"""Options that take a method down another road: other penalties, losses and factorisations."""

from functools import partial

import jax.numpy as jnp
import numpy as np

import jaxreg
from jaxreg.methods.spectral.ridge import _BY_GRAM, call_ridge
from tests.catalog.entry import Entry

LAMS = (0.5, 0.2, 0.05)
RIDGE_LAMS = (100.0, 5.0, 0.2)
SMOOTH = ("differentiable", "wide", "squared")
CONVEX = (*SMOOTH, "convex", "lam")


class Lopsided(jaxreg.Penalty):
    def value(self, coef, lam):
        return lam * jnp.maximum(coef, -2 * coef).sum()

    def prox(self, point, lam, step):
        return point - jnp.clip(point, -2 * lam * step, lam * step)


def overlapping(X, y, lam=None, **options):
    p = np.shape(X)[-1]
    groups = [list(range(start, min(start + 3, p))) for start in range(0, p, 2)]
    return jaxreg.group_lasso(X, y, lam, groups=groups, **options)


def uneven_ridge(X, y, lam=None, **options):
    factor = 1.0 + np.arange(np.shape(X)[-1]) % 3
    return jaxreg.ridge(X, y, lam, penalty_factor=factor, **options)


def smoothing_ridge(X, y, lam=None, **options):
    p = np.shape(X)[-1]
    matrix = 3 * np.eye(p) - np.eye(p, k=1) - np.eye(p, k=-1)
    return jaxreg.ridge(X, y, lam, penalty_matrix=matrix, **options)


def ridge_by_gram(X, y, lam=None, *, weights):
    """`ridge` takes this road only on far more data than the suite has."""
    return call_ridge(_BY_GRAM, X, y, lam, weights, True, True)


ENTRIES = [
    Entry("ridge_by_gram", ridge_by_gram, RIDGE_LAMS, SMOOTH),
    Entry("lasso_cd", partial(jaxreg.lasso, solver="cd"), LAMS, CONVEX),
    # Nearly every column is in its support.
    Entry(
        "dense_net",
        partial(jaxreg.elastic_net, l1_ratio=0.001),
        (2.0, 0.5, 0.1),
        (*CONVEX[:-1], "mixed_units"),
    ),
    Entry("multitask", partial(jaxreg.group_lasso, multitask=True), LAMS, (*CONVEX, "outputs")),
    Entry("overlapping", overlapping, LAMS, (*CONVEX, "ordered")),
    Entry("own_penalty", partial(jaxreg.penalized, penalty=Lopsided()), LAMS, (*CONVEX, "ordered")),
    Entry("uneven_ridge", uneven_ridge, RIDGE_LAMS, (*SMOOTH, "ordered")),
    Entry("smoothing_ridge", smoothing_ridge, RIDGE_LAMS, (*SMOOTH, "ordered")),
]
