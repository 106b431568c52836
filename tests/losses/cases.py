"""Responses for each loss, and each loss in NumPy."""

import numpy as np
import pandas as pd
from scipy.special import expit, logsumexp, xlogy

from tests.datasets import data_file, simulate

X, _y = simulate((60, 6))
_rng = np.random.default_rng(3)
LINK = (_y - _y.mean()) / _y.std()
LABELS = 1.0 * (_rng.random(60) < expit(2 * LINK))
CLASSES = np.digitize(LINK + _rng.normal(size=60), [-0.8, 0, 0.8])
COUNTS = _rng.poisson(np.exp(LINK)).astype(float)
AMOUNTS = _rng.gamma(2, np.exp(LINK) / 2)
TIMES = np.column_stack([np.ceil(4 * _rng.exponential(np.exp(-LINK))), _rng.random(60) < 0.7])
OFFSET = 0.3 * _rng.normal(size=60)
WEIGHTS = np.resize([1.0, 2, 0, 1, 3], 60)
RESPONSES = {
    "logistic": LABELS,
    "exponential": LABELS,
    "squared_hinge": LABELS,
    "hinge": LABELS,
    "poisson": COUNTS,
    "gamma": AMOUNTS,
    "tweedie": AMOUNTS * LABELS,
    "multinomial": np.eye(4)[CLASSES],
    "cox": TIMES,
}


def mean_loss(loss, y, link, weights):
    """The weighted mean of the loss, with Efron's rule on repeated rows for Cox."""
    if loss == "cox":
        rows = np.repeat(np.arange(len(y)), weights.astype(int))
        (time, event), link, total = y[rows].T, link[rows], 0.0
        for at in np.unique(time[event > 0]):
            tied, risk = (time == at) & (event > 0), np.exp(link)
            share = np.arange(tied.sum()) / tied.sum()
            left = risk[time >= at].sum() - share * risk[tied].sum()
            total += np.log(left / (tied.sum() * (1 - share))).sum() - link[tied].sum()
        return total / len(rows)
    values = {
        "logistic": lambda: np.logaddexp(0, link) - y * link,
        "exponential": lambda: np.exp(-(2 * y - 1) * link),
        "squared_hinge": lambda: np.maximum(1 - (2 * y - 1) * link, 0) ** 2,
        "hinge": lambda: np.maximum(1 - (2 * y - 1) * link, 0),
        "poisson": lambda: xlogy(y, y) - y * link - y + np.exp(link),
        "gamma": lambda: y * np.exp(-link) + link - np.log(y) - 1,
        "tweedie": lambda: -4 * np.sqrt(y) + 2 * y * np.exp(-link / 2) + 2 * np.exp(link / 2),
        "multinomial": lambda: logsumexp(link, 1) - (y * link).sum(1),
    }
    return np.average(values[loss](), weights=weights)


def gradient(loss, X, y, link, weights):
    """That of the mean loss in the coefficients of X, by central differences."""
    slopes = np.zeros((X.shape[1], *link.shape[1:]))
    for j, *k in np.ndindex(slopes.shape):
        move = np.zeros_like(link)
        move[(slice(None), *k)] = 1e-5 * X[:, j]
        ends = [mean_loss(loss, y, link + sign * move, weights) for sign in (1, -1)]
        slopes[(j, *k)] = (ends[0] - ends[1]) / 2e-5
    return slopes


def load(name):
    """X as a frame, y as a user would have it, and further options."""
    frame = pd.read_csv(data_file(f"{name}.csv"))
    if name == "ships":
        frame = frame[frame.service > 0]
        X = pd.get_dummies(frame[["type", "year", "period"]].astype(str), drop_first=True)
        return X.astype(float), frame.incidents, {"offset": np.log(frame.service)}
    frame = frame.dropna()
    if name == "pbc":
        X = frame[["age", "edema", "bili", "albumin", "copper", "ast", "protime", "stage"]]
        # Times in quarters of a year are heavily tied.
        return X, np.column_stack([np.ceil(frame.time / 91), frame.status == 2]), {}
    return frame.iloc[:, :-1].astype(float), frame.iloc[:, -1], {}
