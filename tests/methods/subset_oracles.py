"""Subset searches by brute force, in NumPy."""

import itertools

import numpy as np

from tests.datasets import standardized


def refit(X, y, columns, **options):
    """The coefficients, the RSS and the rank of least squares on `columns`."""
    A, b, scale = standardized(X, y, **options)
    columns, coef = list(columns), np.zeros(X.shape[1])
    coef[columns], _, rank, _ = np.linalg.lstsq(A[:, columns], b, rcond=1e-9)
    weights = options.get("weights")
    n = len(X) if weights is None else np.sum(weights)
    return coef / scale, n * np.sum((b - A @ coef) ** 2), rank


def least_rss(X, y, sizes, force=()):
    """The smallest RSS of each size, over every subset."""
    A, b, _ = standardized(X, y)
    free = sorted(set(range(X.shape[1])) - set(force))
    results = []
    for size in sizes:
        subsets = [[*force, *rest] for rest in itertools.combinations(free, size - len(force))]
        designs = A.T[np.array(subsets, int)].transpose(0, 2, 1)
        fitted = designs @ (np.linalg.pinv(designs, 1e-9) @ b[:, None])
        results.append(len(X) * ((b - fitted[..., 0]) ** 2).sum(1).min())
    return np.array(results)


def forward_path(X, y, last, force=(), **options):
    chosen, path = list(force), [refit(X, y, force, **options)[0]]
    while len(chosen) < last:
        rest = set(range(X.shape[1])) - set(chosen)
        chosen.append(min(rest, key=lambda j: refit(X, y, [*chosen, j], **options)[1]))
        path.append(refit(X, y, chosen, **options)[0])
    return np.array(path)


def backward_path(X, y, force=()):
    kept = set(range(X.shape[1]))
    path = [refit(X, y, kept)[0]]
    while len(kept) > len(force):
        kept.remove(min(kept - set(force), key=lambda j: refit(X, y, kept - {j})[1]))
        path.append(refit(X, y, kept)[0])
    return np.array(path[::-1])
