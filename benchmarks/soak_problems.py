"""Hard random problems for the soak, and the paths fitted to them, in NumPy alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

Shape = tuple[int, int]


def _correlated(rng: Generator, shape: Shape, rho: float) -> np.ndarray:
    return np.sqrt(1 - rho) * rng.normal(size=shape) + np.sqrt(rho) * rng.normal(size=(shape[0], 1))


def _low_rank(rng: Generator, shape: Shape) -> np.ndarray:
    rank = rng.integers(1, min(shape))
    return rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))


def _tied(rng: Generator, shape: Shape) -> np.ndarray:
    """Few distinct rows of -1, 0 and 1, with repeated and negated columns."""
    n, p = shape
    rows = rng.integers(-1, 2, (rng.integers(3, n), p))
    return rows[rng.integers(len(rows), size=n)][:, rng.integers(p, size=p)] * rng.choice(
        [-1, 1], p
    )


def _badly_scaled(rng: Generator, shape: Shape) -> np.ndarray:
    offsets = rng.normal(size=shape[1]) * 10 ** rng.uniform(0, 6, shape[1])
    return (_correlated(rng, shape, 0.5) + offsets) * 10 ** rng.uniform(-8, 8, shape[1])


DESIGNS: dict[str, Callable[[Generator, Shape], np.ndarray]] = {
    "near-collinear": lambda rng, shape: _correlated(rng, shape, 0.9999),
    "low-rank": _low_rank,
    "binary": lambda rng, shape: rng.uniform(size=shape) < rng.uniform(0.05, 0.5),
    "tied": _tied,
    "heavy-tailed": lambda rng, shape: rng.standard_cauchy(shape),
    "badly-scaled": _badly_scaled,
    "correlated": lambda rng, shape: _correlated(rng, shape, rng.uniform(0, 0.95)),
}


def _polynomial(rng: Generator, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Raw powers of whole numbers, such as years, and a signal in the highest of them."""
    degree, start = rng.integers(2, 7), rng.choice([0, 20, 200, 2000])
    steps = rng.integers(0, 21, shape[0])
    X = rng.normal(size=shape)
    # Divided by a power of two, the columns keep their digits and their squares fit in float32.
    X[:, :degree] = ((start + steps) / 2048)[:, None] ** np.arange(1, degree + 1)
    return X, np.cos(degree * np.arccos(steps / 10 - 1))


def _near_twins(rng: Generator, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of columns that differ by 1e-11 to 1e-2, and the signal that is their difference."""
    X, pairs = _correlated(rng, shape, rng.uniform(0, 0.5)), rng.integers(1, 4)
    differences = X[:, pairs : 2 * pairs].copy()
    X[:, pairs : 2 * pairs] = X[:, :pairs] + 10 ** rng.uniform(-11, -2, pairs) * differences
    return X, differences.sum(1)


# Designs whose signal lies where cross-products have no digits left.
HIDDEN_SIGNALS = {"polynomial": _polynomial, "near-twins": _near_twins}


class Problem(NamedTuple):
    """One problem, or a batch of them along a first axis."""

    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    l1_ratio: np.ndarray
    penalty_factor: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def draw(seed: int, design: str, shape: Shape) -> Problem:
    """A problem with any amount of signal and noise. One in three has uneven weights."""
    rng, (n, p) = np.random.default_rng(seed), shape
    X, hidden = HIDDEN_SIGNALS[design](rng, shape) if design in HIDDEN_SIGNALS else (None, 0)
    X = DESIGNS[design](rng, shape).astype(float) if X is None else X[:, rng.permutation(p)]
    coef = rng.normal(size=p) * (rng.uniform(size=p) < rng.uniform(0.05, 1))
    noise = rng.choice([0, 0.01, 1, 3]) if coef.any() else 1
    if design in ("binary", "tied"):
        y = np.round(X @ np.sign(coef) + noise * rng.normal(size=n))
    else:
        errors = rng.standard_cauchy(n) if design == "heavy-tailed" else rng.normal(size=n)
        y = (X - X.mean(0)) / X.std(0) @ coef + noise * errors + 3 * hidden
    if design == "badly-scaled":
        y = (y + 1e3 * rng.normal()) * 10 ** rng.uniform(-8, 8)
    weights = np.ones(n)
    if rng.uniform() < 1 / 3:
        weights[1:] = (
            rng.poisson(1, n - 1) if rng.uniform() < 0.5 else 1e6 ** rng.uniform(size=n - 1)
        )
    l1_ratio = np.asarray(rng.choice([0.01, 0.5, 0.9, 0.999]))
    factor = rng.choice([0, 0.1, 1, 5, np.inf], p, p=[0.05, 0.2, 0.45, 0.2, 0.1])
    unit = (y.std() or 1) / np.where(X.std(0) > 0, X.std(0), 1)
    room = rng.choice([0, 0.1, 1, np.inf], (2, p)) * unit
    return Problem(X, y, weights, l1_ratio, factor, -room[0], room[1])


def groups_of(p: int) -> np.ndarray:
    """Groups of one, two, three, ... columns that are not adjacent. Screening needs small ones."""
    sizes = 1 + np.arange(p) % (4 if p >= 1000 else p)
    return np.random.default_rng(0).permutation(np.repeat(np.arange(p), sizes)[:p])


class Path(NamedTuple):
    """A batch of paths on standardised columns, with y scaled to unit variance.

    Attributes:
        coef, correlation: (problems, models, p).
        mean_square: (problems, models), RSS / n.
        y_scale: (problems, 1), the standard deviation of y.
        units: (problems, 1, p), what the user's coefficients were multiplied by.
        X, y, shares: (problems, n, p), (problems, 1, n) and (problems, 1, n).
    """

    coef: np.ndarray
    correlation: np.ndarray
    mean_square: np.ndarray
    y_scale: np.ndarray
    units: np.ndarray
    X: np.ndarray
    y: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, batch: Problem, coef: np.ndarray, grain: float = 0.0) -> "Path":
        shares = (batch.weights / batch.weights.sum(1, keepdims=True))[:, None]
        columns = np.concatenate([batch.X, batch.y[..., None]], axis=2)
        columns = columns - columns[:, :1]
        columns -= shares @ columns
        scale = np.sqrt(shares @ columns**2)
        # A column that varies only by the rounding of its values is constant.
        size = np.abs(shares @ np.concatenate([batch.X, batch.y[..., None]], axis=2))
        constant = scale <= 2 * grain * size
        columns, scale = columns * ~constant, np.where(constant, 1, scale)
        X, y = (columns / scale)[..., :-1], (columns / scale)[:, None, :, -1]
        units = scale[..., :-1] / scale[..., -1:]
        given, coef = coef, coef * units
        residual = y - coef @ X.mT
        # Huge coefficients would magnify the rounding of this standardisation as much as the fit's.
        for i in np.flatnonzero(np.abs(coef).max((1, 2)) > 1e9):
            stored, target = (part[i].astype(np.longdouble) for part in (batch.X, batch.y))
            exact = target - (given[i] * ~constant[i, :, :-1]) @ (stored - stored[0]).T
            residual[i] = (exact - exact @ shares[i].T) / scale[i, 0, -1]
        correlation, mean_square = (residual * shares) @ X, (residual**2 * shares).sum(2)
        return cls(coef, correlation, mean_square, scale[..., -1], units, X, y, shares)

    def gap(self, penalty: np.ndarray, shrink: np.ndarray, conjugate: np.ndarray) -> np.ndarray:
        """The duality gap over the null objective, at `shrink` times the residual."""
        alignment = shrink * (self.coef * self.correlation).sum(2)
        return (1 - shrink) ** 2 * self.mean_square + 2 * (penalty + conjugate - alignment)


def elastic_net_gap(path: Path, lam: np.ndarray, l1_ratio: np.ndarray | float) -> np.ndarray:
    """The smaller of the gaps at the residual and at the residual made feasible for the lasso."""
    l1, l2 = lam * l1_ratio / path.y_scale, lam * (1 - l1_ratio)
    penalty = l1 * np.abs(path.coef).sum(2) + l2 * (path.coef**2).sum(2) / 2
    excess = np.maximum(np.abs(path.correlation) - l1[..., None], 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        shrink = np.fmin(1, l1 / np.abs(path.correlation).max(2))
        smooth = path.gap(penalty, np.ones_like(l1), (excess**2).sum(2) / (2 * l2))
    return np.fmin(path.gap(penalty, shrink, np.zeros_like(l1)), smooth)


def lar_error(path: Path, variant: str, grain: float = 0.0) -> np.ndarray:
    """The worst breach of LAR's conditions at each knot, as a correlation with y.

    A coefficient moves only while its correlation is the largest; that never rises; the path ends
    at least squares. The lasso's coefficients and the stagewise steps share its sign.
    """
    size = np.abs(path.correlation)
    lam = size.max(2, keepdims=True)
    step = np.diff(path.coef, axis=1, prepend=0)
    if variant == "stagewise":
        shortfall = lam - np.sign(step) * path.correlation
        shortfall *= np.abs(step) > max(1e-9, 4 * grain**0.75) * np.abs(path.coef).max(
            2, keepdims=True
        )
    else:
        signed = np.sign(path.coef) * path.correlation if variant == "lasso" else size
        shortfall = (lam - signed) * (path.coef != 0)
    error = np.maximum(shortfall.max(2), np.diff(lam[..., 0], axis=1, prepend=np.inf))
    error[:, -1] = np.maximum(error[:, -1], lam[:, -1, 0])
    return error
