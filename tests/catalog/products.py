"""Methods on a sparse X, which they read only by its products."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jaxreg
from jaxreg.inputs import load_data
from tests.catalog import losses, penalties
from tests.catalog.entry import Entry
from tests.catalog.variants import CONVEX, LAMS
from tests.sparse.cases import kept_sparse


def as_sparse(method):
    """Every entry is stored, since the pattern of a traced X is unknown."""

    def fit(X, y, lam=None, **options):
        X = load_data(X, y, None)[0].X
        pattern, values = kept_sparse(sparse.csc_array(np.ones(X.shape, X.dtype))), jnp.ravel(X.T)
        values = jnp.pad(values, (0, len(pattern.values) - len(values)))
        # Conjugate gradients stop near the tolerance, which differences would see.
        options = {"tol": 1e-11 if X.dtype == jnp.float64 else None, **options}
        return method(dataclasses.replace(pattern, values=values), y, lam, **options)

    return fit


ENTRIES = [
    Entry("sparse_lasso", as_sparse(jaxreg.lasso), LAMS, (*CONVEX, "unnamed")),
    Entry(
        "sparse_logistic",
        losses.with_response("logistic", losses.share, as_sparse(jaxreg.lasso)),
        losses.LAMS,
        (*losses.TRAITS, "unnamed"),
        penalties.l1,
    ),
]
