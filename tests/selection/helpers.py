"""A small method and plain NumPy answers for the tests of cross-validation and tuning."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.linear_model import Lasso

from jaxreg.core import Solution
from jaxreg.core.method import Method
from jaxreg.inputs.arguments import LAM, Argument
from tests.datasets import standardized

LABELS = np.array([0, 1, 2, 3] * 7 + [0] * 8 + [1] * 4)
RIDGE_GRID = np.array([300.0, 30.0, 10.0, 3.0, 1.0, 0.01])
LASSO_GRID = np.array([1.0, 0.3, 0.1, 0.03, 0.01, 0.001])


def _solve(problem, path, penalty_factor):
    gram, xy = problem.as_gram().gram, problem.xy
    penalty = jnp.diag(jnp.broadcast_to(penalty_factor, len(gram))) / problem.n
    return Solution(jax.lax.map(lambda lam: jnp.linalg.solve(gram + lam * penalty, xy), path), df=0)


_RIDGE = Method(
    "ridge",
    LAM,
    _solve,
    lambda problem, penalty_factor: (
        jnp.geomspace(1e3, 1e-2, 20, dtype=problem.n.dtype) / jnp.min(penalty_factor)
    ),
    [Argument("penalty_factor", 0, shape="columns")],
    differentiable=True,
)


def small_ridge(X, y, lam=None, *, weights=None, penalty_factor=1.0):
    """Ridge in a form that compiles several times faster than the real one."""
    return _RIDGE(X, y, lam, weights=weights, penalty_factor=penalty_factor)


def padded(X, y, shape):
    """X, y and weights with zero columns and weightless rows, so that sets share one program."""
    more = [(0, size - now) for size, now in zip(shape, X.shape, strict=True)]
    return np.pad(X, more), np.pad(y, more[0]), np.pad(np.ones(len(y)), more[0])


def numpy_ridge(X, y, lam, weights=None):
    """A function that predicts by ridge on standardised columns."""
    w = np.ones(len(X)) if weights is None else weights
    A, b, scale = standardized(X, y, w)
    coef = (np.linalg.solve(A.T @ A + lam / w.sum() * np.eye(X.shape[1]), A.T @ b).T / scale).T
    x_mean, y_mean = w @ X / w.sum(), w @ y / w.sum()
    return lambda rows: (rows - x_mean) @ coef + y_mean


def sklearn_lasso(X, y, lam, weights):
    scale = standardized(X, y, weights)[2]
    model = Lasso(lam, tol=1e-13, max_iter=10**6, precompute=True)
    model.fit((X - X.mean(0)) / scale, y, sample_weight=weights)
    return lambda rows: model.predict((rows - X.mean(0)) / scale)


def plain_loop(fit, X, y, grid, pairs, weights=None, error=np.square):
    """Fold errors, cvm and cvsd, from fits to the training rows alone."""
    w = np.ones(len(X)) if weights is None else weights
    errors = np.empty((len(pairs), len(grid)))
    for k, (train, test) in enumerate(pairs):
        for i, param in enumerate(grid):
            residuals = y[test] - fit(X[train], y[train], param, w[train])(X[test])
            by_row = error(residuals).reshape(len(residuals), -1).sum(1)
            errors[k, i] = np.average(by_row, weights=w[test])
    sizes = [w[test].sum() for _, test in pairs]
    mean = np.average(errors, axis=0, weights=sizes)
    variance = np.average((errors - mean) ** 2, axis=0, weights=sizes)
    return errors, mean, np.sqrt(variance / (len(pairs) - 1))


def pairs_of(labels):
    return [(labels != label, labels == label) for label in np.unique(labels)]


@contextlib.contextmanager
def compilations():
    """Collects an item for each program that is compiled inside the block."""
    seen = []

    def listen(event, *_, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
