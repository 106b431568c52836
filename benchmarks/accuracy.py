"""Measures every contender's answer in NumPy, by one standard."""

import numpy as np

from benchmarks.problems import GROUP_SIZE, L1_RATIO, Arrays

ACCURATE = 1e-6


def lasso_gap(data: Arrays, coef: np.ndarray, l1_ratio: float = 1.0, group: int = 1) -> float:
    """The largest duality gap over the null objective. There may be replicates in front."""
    X, y, lams = data["X"], data["y"][..., None, :], data["lams"]
    coef = coef.reshape(*lams.shape, X.shape[-1])
    l1, l2 = lams * l1_ratio * np.sqrt(group), lams * (1 - l1_ratio)

    def norms(values: np.ndarray) -> np.ndarray:
        return np.linalg.norm(values.reshape(*lams.shape, -1, group), axis=-1)

    residual = y - coef @ X.swapaxes(-1, -2)
    # The ridge term counts as further rows of the design.
    square = (residual**2).mean(-1) + l2 * (coef**2).sum(-1)
    correlation = residual @ X / X.shape[-2] - l2[..., None] * coef
    shrink = l1 / np.maximum(l1, norms(correlation).max(-1))
    primal = square / 2 + l1 * norms(coef).sum(-1)
    dual = shrink * (residual * y).mean(-1) - shrink**2 * square / 2
    return float(np.max((primal - dual) / ((y**2).mean(-1) / 2)))


def group_gap(data: Arrays, coef: np.ndarray) -> float:
    """The same for groups of neighbours."""
    return lasso_gap(data, coef, group=GROUP_SIZE)


def elastic_net_gap(data: Arrays, coef: np.ndarray) -> float:
    """The same for the elastic net."""
    return lasso_gap(data, coef, l1_ratio=L1_RATIO)


def chosen_gap(data: Arrays, answer: np.ndarray) -> float:
    """The gap of the model that cross-validation chose: its λ, then its coefficients."""
    return lasso_gap(data | {"lams": answer[:1]}, answer[1:])


def ridge_error(data: Arrays, coef: np.ndarray) -> float:
    """The largest residual of ridge's normal equations, over the largest of X'y."""
    X, y = data["X"], data["y"]
    return float(np.abs((y - X @ coef) @ X - data["lams"] * coef).max() / np.abs(y @ X).max())


def leave_one_out_error(data: Arrays, errors: np.ndarray) -> float:
    """The largest relative error of ridge's leave-one-out curve."""
    X, y = data["X"], data["y"]
    U, singular, _ = np.linalg.svd(X, full_matrices=False)
    shrinkage = singular[:, None] ** 2 / (singular[:, None] ** 2 + data["lams"])
    residual = y[:, None] - U @ (shrinkage * (y @ U)[:, None])
    exact = ((residual / (1 - 1 / len(y) - U**2 @ shrinkage)) ** 2).mean(0)
    return float(np.abs(errors / exact - 1).max())


def gradient_error(data: Arrays, answer: np.ndarray) -> float:
    """The relative error of the held-out error and its derivative, from the exact path."""
    from sklearn.linear_model import lars_path

    X, y = data["X"], data["y"]
    coef = lars_path(X, y, method="lasso", alpha_min=data["lams"][0])[2][:, -1]
    active = coef != 0
    slope = -np.linalg.solve(X[:, active].T @ X[:, active] / len(y), np.sign(coef[active]))
    residual = data["y_new"] - data["X_new"] @ coef
    exact = [np.mean(residual**2), -2 * np.mean(residual * (data["X_new"][:, active] @ slope))]
    return float(np.abs(answer / exact - 1).max())


def subset_rss(data: Arrays, chosen: np.ndarray) -> np.ndarray:
    """The RSS of each chosen set of columns: (replicates, sizes, p) to (replicates, sizes)."""
    p = data["X"].shape[-1]
    chosen = chosen.reshape(len(data["X"]), -1, p) != 0
    gram = (data["X"].swapaxes(1, 2) @ data["X"])[:, None]
    xy = np.einsum("rn,rnp->rp", data["y"], data["X"])[:, None] * chosen
    gram = np.where(chosen[..., None] & chosen[..., None, :], gram, np.eye(p))
    explained = (xy * np.linalg.solve(gram, xy[..., None])[..., 0]).sum(-1)
    return (data["y"] ** 2).sum(1)[:, None] - explained
