from functools import partial

import jax
import jax.numpy as jnp

import jaxreg
from tests.catalog import penalties
from tests.catalog.entry import Entry

LAMS = (0.5, 0.1, 0.01)
SMALL_LAMS = (0.1, 0.03, 0.01)
SQUARED = ("wide", "squared", "lam")


def logistic_sup_norm(X, y, lam, **options):
    """Turns y into proportions, but leaves its bad values for the method to find."""
    y = jnp.where(jnp.isfinite(y), jax.nn.sigmoid(y / 2), y)
    return jaxreg.penalized(X, y, lam, loss="logistic", penalty="sup_norm", **options)


ENTRIES = [
    Entry("dantzig", jaxreg.dantzig, LAMS, (*SQUARED, "convex", "differentiable")),
    Entry("adaptive_lasso", jaxreg.adaptive_lasso, LAMS, (*SQUARED, "convex", "differentiable")),
    Entry("relaxed_lasso", jaxreg.relaxed_lasso, LAMS, (*SQUARED, "differentiable")),
    Entry(
        "blended_lasso",
        partial(jaxreg.relaxed_lasso, gamma=0.4),
        LAMS,
        (*SQUARED, "differentiable"),
    ),
    Entry(
        "fused_lasso", jaxreg.fused_lasso, LAMS, (*SQUARED, "convex", "differentiable", "ordered")
    ),
    Entry(
        "bridge",
        jaxreg.bridge,
        LAMS,
        (*SQUARED, "differentiable", "ordered", "mixed_units"),
        penalties.bridge,
    ),
    Entry(
        "huber",
        partial(jaxreg.penalized, loss="huber"),
        SMALL_LAMS,
        ("wide", "lam", "convex", "differentiable"),
        penalties.l1,
    ),
    Entry(
        "logistic_sup_norm",
        logistic_sup_norm,
        SMALL_LAMS,
        ("wide", "convex", "differentiable"),
        penalties.sup_norm,
    ),
    Entry(
        "quantile",
        partial(jaxreg.penalized, loss="quantile", quantile=0.3),
        SMALL_LAMS,
        ("wide", "lam", "convex", "differentiable"),
        penalties.l1,
    ),
    Entry(
        "absolute_net",
        partial(jaxreg.penalized, loss="absolute", penalty="elastic_net"),
        SMALL_LAMS,
        ("wide", "lam", "convex", "differentiable", "faceted", "own_grid"),
        penalties.elastic_net,
    ),
]
