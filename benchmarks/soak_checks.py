"""How far each model of a batch of paths is from what it claims, by NumPy alone.

Every excess is a share of the null model's objective. Arrays have the problems in front.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, xlogy

from benchmarks.soak_problems import Path, Problem

Array = np.ndarray
# A combination of unit columns counts as a direction if it is this many times longer than the
# shortest that jaxreg tells from round-off. Nearer than that, either answer is right.
_CLEAR = 30
_NEWTON_STEPS = 60


def resolution(grain: float) -> float:
    """The length above which a combination of unit columns must be used."""
    return _CLEAR * grain**0.8


class Norm(NamedTuple):
    """A penalty that is λ times `size(coef)`, and the `dual` norm of a correlation."""

    size: Callable[[Array], Array]
    dual: Callable[[Array], Array]


L1 = Norm(lambda coef: np.abs(coef).sum(-1), lambda pull: np.abs(pull).max(-1))
SUP = Norm(L1.dual, L1.size)


def weighted_l1(factor: Array) -> Norm:
    """Σ factor·|β|, where an infinite factor leaves its column out."""
    finite = np.where(np.isinf(factor), 0, factor)
    return Norm(lambda coef: L1.size(coef * finite), lambda pull: L1.dual(pull / factor))


def grouped(groups: Array) -> Norm:
    members = 1.0 * (groups[:, None] == np.unique(groups))
    weights = np.sqrt(members.sum(0))
    return Norm(
        lambda coef: np.sqrt(coef**2 @ members) @ weights,
        lambda pull: (np.sqrt(pull**2 @ members) / weights).max(-1),
    )


def fused(path: Path) -> Norm:
    """Half the L1 norm plus half that of the steps between the columns that vary."""
    order = np.argsort(~path.X.any(1), axis=1, kind="stable")[:, None]
    linked = np.take_along_axis(path.X.any(1)[:, None], order, 2)[..., 1:]

    def size(coef: Array) -> Array:
        return (L1.size(coef) + L1.size(np.diff(np.take_along_axis(coef, order, 2)) * linked)) / 2

    def dual(pull: Array) -> Array:
        # The flow along each link must stay within the level, and end at zero.
        pull, room = np.take_along_axis(pull, order, 2), np.pad(linked, [(0, 0), (0, 0), (0, 1)])
        low, high = L1.dual(pull) / 3, L1.dual(pull)
        for _ in range(45):
            level, feasible = (low + high) / 2, True
            least = most = np.zeros_like(level)
            for j in range(pull.shape[2]):
                least = np.maximum(least + pull[..., j] - level, -level * room[..., j])
                most = np.minimum(most + pull[..., j] + level, level * room[..., j])
                feasible &= least <= most
            low, high = np.where(feasible, low, level), np.where(feasible, level, high)
        return 2 * high

    return Norm(size, dual)


class Bounds(NamedTuple):
    """Each model's objective, and a value that its minimum is not below."""

    objective: Array
    floor: Array


def norm_bounds(path: Path, lam: Array, norm: Norm) -> Bounds:
    lam = lam / path.y_scale
    penalty = lam * norm.size(path.coef)
    shrink = np.fmin(1, lam / norm.dual(path.correlation))
    objective = path.mean_square + 2 * penalty
    return Bounds(objective, objective - path.gap(penalty, shrink, 0 * lam))


def lasso_floor(path: Path, lam: Array) -> Array:
    """From residuals moved to meet the support's conditions, which large coefficients blur."""
    root, lam = np.sqrt(path.shares), lam / path.y_scale
    X, y = path.X * root.mT, path.y * root
    support = X[:, None] * (path.coef != 0)[:, :, None]
    dual = y - path.coef @ X.mT
    error = (dual @ X - lam[..., None] * np.sign(path.coef)) * (path.coef != 0)
    dual -= (error[:, :, None] @ np.linalg.pinv(support))[:, :, 0]
    dual *= np.fmin(1, lam / L1.dual(dual @ X))[..., None]
    return (dual * (2 * y - dual)).sum(2)


def power_bounds(path: Path, lam: Array, q: float) -> Bounds:
    """For λ Σ|β|^q, with q above 1."""
    lam = lam * path.y_scale ** (q - 2)
    penalty = lam * (np.abs(path.coef) ** q).sum(2)
    best = np.nan_to_num(np.abs(path.correlation) / (q * lam[..., None])) ** (1 / (q - 1))
    conjugate = (q - 1) * lam * (best**q).sum(2)
    objective = path.mean_square + 2 * penalty
    return Bounds(objective, objective - path.gap(penalty, 1 + 0 * lam, conjugate))


def bounded_lasso_gain(path: Path, lam: Array, batch: Problem) -> Array:
    """What moving one coefficient would gain."""
    threshold = (lam / path.y_scale)[..., None] * batch.penalty_factor[:, None]
    point = path.coef + path.correlation
    best = np.sign(point) * np.maximum(np.abs(point) - threshold, 0)
    best = np.clip(best, batch.lower[:, None] * path.units, batch.upper[:, None] * path.units)
    return ((best - path.coef) ** 2).max(2)


def concave_violation(path: Path, lam: Array, name: str) -> Array:
    """The worst breach of SCAD's or MCP's stationarity."""
    lam, size = (lam / path.y_scale)[..., None], np.abs(path.coef)
    slope = np.minimum(3.7 * lam - size, 2.7 * lam) / 2.7 if name == "scad" else lam - size / 3
    on_support = np.abs(path.correlation - np.sign(path.coef) * np.maximum(slope, 0))
    return np.where(size > 0, on_support, np.abs(path.correlation) - lam).max(2)


def orthonormal(path: Path, grain: float) -> tuple[Array, Array, Array]:
    """U, 1/σ and V' of the weighted columns, with zeros for the directions too weak to count."""
    left, values, right = np.linalg.svd(path.X * np.sqrt(path.shares).mT, full_matrices=False)
    clear = values > resolution(grain) * np.sqrt(values.shape[1])
    return left * clear[:, None], clear / np.where(clear, values, 1), right


def least_squares_rivals(path: Path, grain: float) -> tuple[Array, Array]:
    """The coefficients and RSS / n of least squares on each number of principal directions.

    Each RSS is raised by what rounding the data would do to it, which no solver can be held to.
    """
    left, inverse, right = orthonormal(path, grain)
    target = path.y * np.sqrt(path.shares)
    scores = (target @ left)[:, 0]
    squares = np.maximum((target**2).sum(2) - np.cumsum(scores**2, axis=1), 0)
    coef = np.cumsum((scores * inverse)[..., None] * right, axis=1)
    # Ways of leaving out a direction differ by as much as its length.
    lengths = np.linalg.norm(path.X * np.sqrt(path.shares).mT @ right.mT, axis=1)
    blur = np.maximum(4 * np.where(inverse == 0, lengths, 0).max(1, keepdims=True), grain)
    return coef, squares + rounding_doubt(coef, squares, blur)


def rounding_doubt(coef: Array, squares: Array, grain: Array | float) -> Array:
    """How much rounding each value of X once may move the RSS / n of these models."""
    blur = grain * np.linalg.norm(coef, axis=-1)
    return blur * (2 * np.sqrt(squares) + blur)


def above_rivals(path: Path, penalty: Callable[[Array, int], Array], grain: float) -> Array:
    """How far each objective is above that of the best such rival. `penalty(coef, model)`."""
    coef, squares = least_squares_rivals(path, grain)
    own = path.mean_square - rounding_doubt(path.coef, path.mean_square, grain)
    return np.column_stack(
        [
            own[:, i]
            + 2 * penalty(path.coef[:, i, None], i)[:, 0]
            - (squares + 2 * penalty(coef, i)).min(1)
            for i in range(path.coef.shape[1])
        ]
    )


def _weighted_columns(path: Path) -> Array:
    """(problems, p + 1, rows), with y last, reduced to as few rows as they need."""
    joined = np.concatenate([path.X, path.y.mT], axis=2) * np.sqrt(path.shares).mT
    return np.linalg.qr(joined, mode="r").mT


def _own_squares(path: Path, grain: float) -> Array:
    return path.mean_square - rounding_doubt(path.coef, path.mean_square, grain)


def _eliminated(columns: Array, pivot: Array, floor: Array | float) -> tuple[Array, Array]:
    """What `pivot` leaves of `columns`, and its length; if that is not above `floor`, all and 1."""
    length = np.linalg.norm(pivot, axis=-1)
    counts, length = length > floor, np.where(length > floor, length, 1)
    unit = pivot * (counts / length)[..., None]
    return columns - (columns @ unit[..., None]) * unit[..., None, :], length


def above_best_subsets(path: Path, grain: float) -> Array:
    """For the models of sizes 0 to p, against every subset."""
    rest, sizes = _weighted_columns(path)[:, None], np.zeros(1, int)
    # After a weak column has entered, others are resolved only to its accuracy.
    growth = np.ones((len(rest), 1))
    for _ in range(path.coef.shape[2]):
        with_it, length = _eliminated(rest[:, :, 1:], rest[:, :, 0], resolution(grain) * growth)
        rest, sizes = np.concatenate([rest[:, :, 1:], with_it], 1), np.append(sizes, sizes + 1)
        growth = np.hstack([growth, growth / length])
    squares = (rest[:, :, 0] ** 2).sum(2)
    squares += rounding_doubt(growth[..., None], squares, grain)
    best = np.column_stack([squares[:, sizes <= size].min(1) for size in range(sizes.max() + 1)])
    return _own_squares(path, grain) - best


def above_forward_steps(path: Path, grain: float) -> Array:
    """Each model of a nested path, against the best step from the one before."""
    rest, problems = _weighted_columns(path), np.arange(len(path.coef))
    best, inside = np.ones_like(path.mean_square), np.zeros_like(path.coef[:, 0], bool)
    growth = np.ones((len(problems), 1))
    for i in range(1, path.coef.shape[1]):
        lengths = np.maximum(np.linalg.norm(rest[:, :-1], axis=2), 1e-150)
        gains = (rest[:, :-1] @ rest[:, -1, :, None])[..., 0] ** 2 / lengths**2
        gains -= 16 * grain * growth / lengths * (rest[:, -1] ** 2).sum(1, keepdims=True)
        clear = ~inside & (lengths > resolution(grain) * growth)
        best[:, i] = path.mean_square[:, i - 1] - np.where(clear, gains, 0).max(1, initial=0)
        entered = (path.coef[:, i] != 0) & ~inside
        pivot = rest[problems, entered.argmax(1)] * entered.any(1, keepdims=True)
        (rest, length), inside = _eliminated(rest, pivot, 0), inside | entered
        growth = np.maximum(growth, 1 / length[:, None])
    # Where a step completes the fit, the round-off of this difference can carry it below zero.
    return _own_squares(path, grain) - np.maximum(best, 0)


def above_own_columns(path: Path, grain: float) -> Array:
    """Each model, against least squares on the columns that it has."""
    columns = _weighted_columns(path)
    order = np.argsort(path.coef == 0, axis=2, kind="stable")[..., : columns.shape[2]]
    chosen = np.take_along_axis(columns[:, None, :-1], order[..., None], 2)
    chosen = chosen * (np.take_along_axis(path.coef, order, 2) != 0)[..., None]
    _, values, right = np.linalg.svd(chosen, full_matrices=False)
    scores = (right @ columns[:, None, -1, :, None])[..., 0] * (values > resolution(grain))
    least = np.maximum((columns[:, -1] ** 2).sum(1)[:, None] - (scores**2).sum(2), 0)
    # These two factorisations have a few roundings of their own, in float64.
    least += rounding_doubt(path.coef, least, 8 * np.finfo(float).eps)
    return _own_squares(path, grain) - least


class Loss(NamedTuple):
    """A row's loss, slope, a curvature, and conjugate at a slope, from y and one more value."""

    value: Callable[[Array, Array], Array]
    slope: Callable[[Array, Array], Array]
    curvature: Callable[[Array, Array], Array]
    conjugate: Callable[[Array, Array], Array]
    mean: Callable[[Array], Array]

    def average(self, y: Array, shares: Array, at: Array) -> Array:
        return (shares * np.where(shares > 0, self.value(y, at), 0)).sum(2)


LOSSES = {
    "huber": Loss(
        lambda y, at: np.where(abs(y - at) < 1, (y - at) ** 2 / 2, abs(y - at) - 0.5),
        lambda y, at: np.clip(at - y, -1, 1),
        lambda y, at: 1 / np.maximum(abs(y - at), 1),
        lambda y, slope: slope * y + slope**2 / 2,
        lambda at: at,
    ),
    "logistic": Loss(
        lambda y, at: np.logaddexp(0, np.where(y > 0, -at, at)),
        lambda y, at: np.where(y > 0, -expit(-at), expit(at)),
        lambda y, at: expit(at) * expit(-at),
        lambda y, slope: xlogy(abs(slope), abs(slope)) + xlogy(1 - abs(slope), 1 - abs(slope)),
        expit,
    ),
    "poisson": Loss(
        lambda y, at: np.exp(at) - y + xlogy(y, y) - y * at,
        lambda y, at: np.exp(at) - y,
        lambda y, at: np.exp(at),
        lambda y, slope: xlogy(y + slope, y + slope) - slope - xlogy(y, y),
        np.exp,
    ),
    "quantile": Loss(
        lambda y, at: abs(y - at) / 2,
        lambda y, at: np.sign(at - y) / 2,
        lambda y, at: 0.5 / np.maximum(abs(y - at), 1e-7),
        lambda y, slope: slope * y,
        lambda at: at,
    ),
}


def best_predictions(
    loss: Loss, y: Array, shares: Array, basis: Array, start: Array | None = None
) -> Array:
    """The best that reweighted least squares finds from `start`, along `basis` and a constant."""
    basis = np.concatenate([basis, np.ones_like(y).mT], axis=2)
    at, length = np.zeros_like(y) if start is None else start, np.ones_like(y[..., :1])
    for _ in range(_NEWTON_STEPS):
        hessian = (basis.mT * shares * loss.curvature(y, at)) @ basis
        hessian += (1e-14 * hessian.max((1, 2), keepdims=True) + 1e-300) * np.eye(basis.shape[2])
        step = np.linalg.solve(hessian, ((shares * loss.slope(y, at)) @ basis).mT)
        trial = at - length * (basis @ step).mT * (shares > 0)
        better = (loss.average(y, shares, trial) <= loss.average(y, shares, at))[..., None]
        at, length = (
            np.where(better, trial, at),
            np.where(better, np.minimum(2 * length, 1), length / 4),
        )
    return at


def loss_bounds(loss: Loss, path: Path, y: Array, at: Array, lam: Array) -> Bounds:
    """For the lasso penalty and linear predictions `at`. Objectives are not yet relative."""
    slope = np.where(path.shares > 0, loss.slope(y, at), 0)
    # The intercept asks for slopes that sum to zero, so the heavier side is scaled down.
    up, down = ((path.shares * np.maximum(s * slope, 0)).sum(2, keepdims=True) for s in (1, -1))
    slope *= np.where(slope > 0, np.fmin(1, down / up), np.fmin(1, up / down))
    slope *= np.fmin(1, lam / L1.dual((path.shares * slope) @ path.X))[..., None]
    objective = loss.average(y, path.shares, at) + lam * path.y_scale * L1.size(path.coef)
    return Bounds(objective, -(path.shares * loss.conjugate(y, slope)).sum(2))
