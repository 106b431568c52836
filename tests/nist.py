"""The NIST Statistical Reference Datasets for linear least squares."""

from typing import NamedTuple

import numpy as np

from tests.datasets import data_file

NAMES = ["Norris", "Pontius", "NoInt1", "NoInt2", "Filip", "Longley"]
NAMES += [f"Wampler{i}" for i in range(1, 6)]


class Certified(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    intercept: bool
    estimate: np.ndarray
    se: np.ndarray


def load_nist(name):
    lines = data_file(f"nist/{name}.dat").read_text().splitlines()
    terms = [line.split() for line in lines[30:45] if line.strip().startswith("B")]
    estimate, se = np.array([term[1:] for term in terms], float).T
    data = np.loadtxt(lines[60:])
    intercept = terms[0][0] == "B0"
    X = data[:, 1:]
    if X.shape[1] == 1:
        X = X ** np.arange(1, len(terms) - intercept + 1)
    return Certified(X, data[:, 0], intercept, estimate, se)


def correct_digits(values, certified):
    return -np.log10(np.max(np.abs(values / certified - 1)) + 1e-16)
