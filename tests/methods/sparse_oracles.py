"""Optimality conditions and derivatives of the sparse penalties, in NumPy."""

import numpy as np

from tests.datasets import standardized


def soft(values, threshold):
    return np.sign(values) * np.maximum(np.abs(values) - threshold, 0)


def correlations(fit, X, y, weights=None):
    """The standardised coefficients of each model of a path, and their correlations."""
    A, b, scale = standardized(X, y, weights)
    coef = np.asarray(fit.coef) * scale
    return coef, (b - coef @ A.T) @ A


def separable_violation(coef, correlation, slope, lower=-np.inf, upper=np.inf):
    """The largest rate at which moving one coefficient lowers the objective."""
    up = np.where(coef < upper - 1e-12, correlation - np.where(coef < 0, -slope, slope), 0)
    down = np.where(coef > lower + 1e-12, np.where(coef > 0, slope, -slope) - correlation, 0)
    return max(up.max(), down.max())


def group_violation(fit, X, y, labels, l1_ratio=0.0, factor=1.0):
    """The largest distance from the subdifferential of the penalty on `factor * coef`."""
    worst = 0
    for lam, coef, correlation in zip(np.asarray(fit.param), *correlations(fit, X, y), strict=True):
        factor = np.broadcast_to(factor, coef.shape)
        assert not coef[np.isinf(factor)].any()
        worst = max(worst, np.abs(correlation[factor == 0]).max(initial=0))
        for label in np.unique(labels):
            inside = (labels == label) & (factor > 0) & np.isfinite(factor)
            b, c = coef[inside] * factor[inside], correlation[inside] / factor[inside]
            radius, l1 = lam * (1 - l1_ratio) * np.sqrt(np.sum(labels == label)), lam * l1_ratio
            if b.any():
                worst = max(worst, separable_violation(b, c - radius * b / np.linalg.norm(b), l1))
            else:
                worst = max(worst, np.linalg.norm(soft(c, l1)) - radius)
    return worst


def orthonormal(shape):
    """Centred columns of unit variance that are uncorrelated."""
    raw = np.random.default_rng(0).normal(size=shape)
    return np.linalg.qr(raw - raw.mean(0))[0] * np.sqrt(shape[0])


def central_difference(function, point, direction, step=1e-6):
    """The derivative of `function(**point)` along `direction`, a dict with some of those keys."""
    ends = [
        function(**{name: value + h * direction.get(name, 0) for name, value in point.items()})
        for h in (step, -step)
    ]
    return (np.asarray(ends[0]) - np.asarray(ends[1])) / (2 * step)


def trace_of_hat(fit_to, X, y, step=1e-6):
    """Σ ∂ŷ_i/∂y_i for each model, less the intercept's 1."""
    total = -1
    for i, unit in enumerate(np.eye(len(y)) * step):
        above, below = (np.asarray(fit_to(y + change).predict(X)) for change in (unit, -unit))
        total = total + (above - below)[:, i] / (2 * step)
    return total
