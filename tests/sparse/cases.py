"""Small sparse problems that are made to take the route of large ones."""

import dataclasses

import numpy as np
from scipy import sparse

import jaxreg


def kept_sparse(matrix):
    return dataclasses.replace(jaxreg.design(matrix), prefers_dense=False)


def draw(rows, p, seed=0):
    """Uneven columns, among them an empty, a constant, a far-off and a nearly full one."""
    rng = np.random.default_rng(seed)
    shares = np.maximum(3 / np.arange(1, p + 1), 0.08)
    X = rng.normal(1, 1, (rows, p)) * (rng.random((rows, p)) < shares)
    X[:, 1], X[:, 6], X[:, 7] = X[:, 1] + 1e4, 0, 2.5
    signal = X[:, [0, 2, 4, 9, 15]] @ [1.0, -1, 1.5, 2, -2]
    weights = rng.integers(0, 4, rows).astype(float)
    return X, signal + rng.normal(size=rows), weights


X, y, w = draw(90, 150)
S = kept_sparse(sparse.csr_array(X))
TALL_X, TALL_Y, TALL_W = draw(300, 20)
TALL = kept_sparse(sparse.csr_array(TALL_X))
