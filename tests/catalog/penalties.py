"""The penalties in NumPy, at their default options."""

import numpy as np


def l1(coef, lam):
    return lam * np.abs(coef).sum()


def sup_norm(coef, lam):
    return lam * np.abs(coef).max()


def elastic_net(coef, lam):
    return l1(coef, lam) / 2 + lam * coef @ coef / 4


def bridge(coef, lam):
    return lam * np.sqrt(np.abs(coef)).sum()


def scad(coef, lam):
    size = np.minimum(np.abs(coef), 3.7 * lam)
    return (lam * size - np.maximum(size - lam, 0) ** 2 / 5.4).sum()


def mcp(coef, lam):
    size = np.minimum(np.abs(coef), 3 * lam)
    return (lam * size - size**2 / 6).sum()
