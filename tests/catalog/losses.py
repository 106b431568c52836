"""The other losses. Each recodes y, but leaves its bad values for the method to find."""

import functools

import jax
import jax.numpy as jnp

import jaxreg
from tests.catalog import penalties
from tests.catalog.entry import Entry

LAMS = (0.1, 0.03, 0.01)
TRAITS = ("wide", "convex", "differentiable")


def with_response(loss, response, method=jaxreg.lasso):
    def fit(X, y, lam=None, **options):
        y = jnp.asarray(y)
        made = response(y)
        kept = y if made.ndim == y.ndim else y[:, None]
        return method(X, jnp.where(jnp.isfinite(kept), made, kept), lam, loss=loss, **options)

    return fit


def share(y):
    return jax.nn.sigmoid(y / 2)


def label(y):
    # It depends on y's last digits, so that no design separates it.
    return (jnp.sin(40 * y) + jnp.tanh(y - 1) / 2 > 0).astype(y.dtype)


def classes(y):
    return jax.nn.softmax(jnp.stack([0 * y, jnp.tanh(y / 2), jnp.cos(jnp.tanh(y))], 1))


def survival(y):
    return jnp.stack([jnp.floor(-y + 0.001), label(y + 2)], 1)


def closely(X, y, lam, **options):
    """Its curvature jumps, so the solver stops near its tolerance, which differences would see."""
    tol = 1e-11 if y.dtype == jnp.float64 else None
    return jaxreg.elastic_net(X, y, lam, **{"tol": tol, **options})


ENTRIES = [
    Entry("logistic", with_response("logistic", share), LAMS, TRAITS, penalties.l1),
    Entry("poisson", with_response("poisson", lambda y: 4 * share(y)), LAMS, TRAITS, penalties.l1),
    Entry("gamma", with_response("gamma", lambda y: 0.1 + share(y)), LAMS, TRAITS, penalties.l1),
    Entry("tweedie", with_response("tweedie", share), LAMS, TRAITS, penalties.l1),
    Entry(
        "multinomial",
        with_response("multinomial", classes),
        (0.03, 0.01, 0.003),
        (*TRAITS, "coupled", "classes"),
        penalties.l1,
    ),
    # Efron's rule counts the tied rows, so it jumps as a weight leaves 0.
    Entry(
        "cox",
        with_response("cox", survival, functools.partial(jaxreg.lasso, ties="breslow")),
        LAMS,
        (*TRAITS, "coupled"),
        penalties.l1,
    ),
    *(
        Entry(
            loss,
            with_response(loss, label, closely if "hinge" in loss else jaxreg.elastic_net),
            LAMS,
            (*TRAITS, *more),
            penalties.elastic_net,
        )
        for loss, *more in [
            ("exponential", "saturates"),
            ("squared_hinge",),
            ("hinge", "own_grid", "flat"),
        ]
    ),
]
