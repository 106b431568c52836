"""The benchmark problems, as dicts of NumPy arrays."""

import numpy as np

Arrays = dict[str, np.ndarray]

GROUP_SIZE = 5
L1_RATIO = 0.5
FOLDS = 10


def draw(
    rng: np.random.Generator, n: int, p: int, rho: float, k: int, noise: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Standardised, equally correlated columns and a centred y.

    Without `noise`, the k coefficients are standard normal and the signal-to-noise ratio is 3.
    With it, they have variance 0.4 and `noise` is the noise's standard deviation.
    """
    X = np.sqrt(1 - rho) * rng.normal(size=(n, p)) + np.sqrt(rho) * rng.normal(size=(n, 1))
    X -= X.mean(0)
    X /= X.std(0)
    signal = X[:, rng.choice(p, k, replace=False)] @ rng.normal(size=k)
    if noise is None:
        y = signal + rng.normal(size=n) * signal.std() / np.sqrt(3)
    else:
        y = np.sqrt(0.4) * signal + noise * rng.normal(size=n)
    return X, y - y.mean()


def with_grid(X: np.ndarray, y: np.ndarray, depth: float, length: int = 100) -> Arrays:
    """The data and a geometric grid from λ_max to `depth` times it; one value is just the last."""
    top = np.abs(y @ X).max() / len(y)
    return {"X": X, "y": y, "lams": top * np.geomspace(depth, 1, length)[::-1]}


def path(n: int, p: int, rho: float, k: int, depth: float, length: int = 100) -> Arrays:
    """A lasso problem."""
    return with_grid(*draw(np.random.default_rng(0), n, p, rho, k), depth, length)


def replicates(count: int, n: int) -> Arrays:
    """The design of ESL Figures 3.6 and 3.16, stacked."""
    rng = np.random.default_rng(0)
    each = [with_grid(*draw(rng, n, 31, 0.85, 10, noise=2.5), 1e-3) for _ in range(count)]
    return {name: np.stack([one[name] for one in each]) for name in each[0]}


def tall() -> Arrays:
    """10,000 × 500."""
    return path(10_000, 500, 0.5, 50, 1e-3)


def wide() -> Arrays:
    """200 × 10,000."""
    return path(200, 10_000, 0.3, 20, 1e-2)


def for_ridge() -> Arrays:
    """The tall data, with a grid on ridge's scale."""
    return tall() | {"lams": np.geomspace(1e5, 1e-1, 100)}


def for_groups() -> Arrays:
    """The wide data, with the group lasso's grid."""
    data = wide()
    correlations = (data["y"] @ data["X"] / len(data["y"])).reshape(-1, GROUP_SIZE)
    top = np.linalg.norm(correlations, axis=1).max() / np.sqrt(GROUP_SIZE)
    return data | {"lams": top * np.geomspace(1, 1e-2, 100)}


def for_elastic_net(data: Arrays) -> Arrays:
    """y gets unit variance, at which glmnet's objective is everyone else's."""
    spread = data["y"].std()
    return data | {"y": data["y"] / spread, "lams": data["lams"] / spread / L1_RATIO}


def single() -> Arrays:
    """200 × 1,000 at λ_max / 10, with as many rows again held out."""
    X, y = draw(np.random.default_rng(0), 400, 1000, 0.3, 20)
    mean, scale, level = X[:200].mean(0), X[:200].std(0), y[:200].mean()
    X, y = (X - mean) / scale, y - level
    return with_grid(X[:200], y[:200], 0.1, 1) | {"X_new": X[200:], "y_new": y[200:]}
