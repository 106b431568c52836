"""Long paths on many columns, which an eager call solves on a few of the columns at a time."""

import functools

import jax.numpy as jnp
import numpy as np

import jaxreg
from tests.catalog.entry import Entry
from tests.catalog.variants import CONVEX, LAMS

TRAITS = (*CONVEX[1:], "screened")


def on_a_long_path(method):
    """Three values of lam are too few for these solvers, so more are fitted and then dropped."""

    def fit(X, y, lam=None, **options):
        if np.ndim(lam) != 1:
            return method(X, y, lam, **options)
        join = np.concatenate if isinstance(lam, np.ndarray) else jnp.concatenate
        return method(X, y, join([lam, lam[0] * np.geomspace(4, 1.1, 13)]), **options)[: len(lam)]

    return fit


def in_threes(X, y, lam, **options):
    return jaxreg.group_lasso(X, y, lam, groups=np.arange(np.shape(X)[-1]) // 3, **options)


ENTRIES = [
    Entry("continued_net", on_a_long_path(jaxreg.elastic_net), LAMS, (*TRAITS, "mixed_units")),
    Entry("continued_groups", on_a_long_path(in_threes), LAMS, (*TRAITS, "ordered")),
    Entry(
        "screened_cd", on_a_long_path(functools.partial(jaxreg.lasso, solver="cd")), LAMS, TRAITS
    ),
]
