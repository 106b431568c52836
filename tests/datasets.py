"""Data for the tests. Shapes are few, because each new one costs a compilation."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_diabetes

TALL = (40, 8)
WIDE = (20, 48)


def simulate(shape=TALL, seed=0, rho=0.5, noise=1.0):
    """Equicorrelated columns with uneven means and scales; three of them matter."""
    rng = np.random.default_rng(seed)
    n, p = shape
    Z = np.sqrt(1 - rho) * rng.normal(size=shape) + np.sqrt(rho) * rng.normal(size=(n, 1))
    y = 1 + Z[:, :3] @ [2.0, -1.5, 1.0][:p] + noise * rng.normal(size=n)
    return Z * rng.uniform(0.5, 2, p) + rng.normal(size=p), y


def standardized(X, y, weights=None, intercept=True, standardize=True):
    """A, b and scale, such that RSS/n is |b - A @ (coef * scale)|² at the best intercept."""
    w = np.ones(len(X)) if weights is None else np.asarray(weights, float)
    w = w / w.sum()
    if intercept:
        X, y = X - w @ X, y - w @ y
    scale = np.sqrt(w @ X**2) if standardize else np.ones(X.shape[1])
    scale = np.where(scale > 0, scale, 1)
    return X / scale * np.sqrt(w)[:, None], (y.T * np.sqrt(w)).T, scale


def data_file(name):
    """The path of a public data set; skips the test if it is absent."""
    folder = os.environ.get("JAXREG_DATA", Path(__file__).parents[2] / "shared" / "data")
    path = Path(folder) / name
    if not path.exists():
        pytest.skip(f"{name} is absent; set JAXREG_DATA to the folder that holds it")
    return path


def load(name):
    """X as a frame and y as a series: diabetes, prostate, spam, hitters or mtcars."""
    if name == "diabetes":
        return load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    if name == "prostate":
        frame = pd.read_csv(data_file("prostate.data"), sep=r"\s+", index_col=0)
        return frame.iloc[:, :8], frame["lpsa"]
    if name == "spam":
        frame = pd.read_csv(data_file("spam.data"), sep=r"\s+", header=None)
        return frame.iloc[:, :-1], frame.iloc[:, -1].astype(float)
    if name == "hitters":
        frame = pd.read_csv(data_file("Hitters.csv"), index_col=0).dropna()
        return pd.get_dummies(frame.drop(columns="Salary"), drop_first=True), frame["Salary"]
    frame = pd.read_csv(data_file(f"{name}.csv"), index_col=0)
    return frame.iloc[:, 1:], frame.iloc[:, 0]


def load_arrays(name):
    X, y = load(name)
    return X.to_numpy(float), y.to_numpy(float)
