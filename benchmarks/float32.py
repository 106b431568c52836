"""Measures how far float32 fits are from float64 ones as columns grow collinear.

python -m benchmarks.float32
"""

import warnings

import jax
import numpy as np

import jaxreg

SHAPE = 1000, 20
SEEDS = 10


def errors(method: str, rho: float, seed: int) -> tuple[float, float, float]:
    """The worst relative errors of the coefficients and the predictions, and the share solved."""
    rng = np.random.default_rng(seed)
    X = np.sqrt(1 - rho) * rng.normal(size=SHAPE) + np.sqrt(rho) * rng.normal(size=(SHAPE[0], 1))
    y = X[:, :5] @ rng.normal(size=5) + rng.normal(size=SHAPE[0])
    X, y = X.astype(np.float32), y.astype(np.float32)
    single = jax.device_get(getattr(jaxreg, method)(X, y))
    double = jax.device_get(getattr(jaxreg, method)(X.astype(float), y.astype(float)))
    change = np.atleast_2d(single.coef - double.coef)
    fitted = (change @ X.T).std(1).max() / y.std()
    return np.abs(change).max() / np.abs(double.coef).max(), fitted, np.mean(single.converged)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jaxreg.ConvergenceWarning)
    print(f"{'':7}{'correlation':>12}{'coef':>8}{'fitted':>8}{'solved':>8}")
    for method in "ols", "lasso":
        for rho in 0, 0.9, 0.99, 0.9999, 0.999999:
            coef, fitted, solved = np.array([errors(method, rho, seed) for seed in range(SEEDS)]).T
            print(f"{method:7}{rho:12}{coef.max():8.0e}{fitted.max():8.0e}{solved.mean():8.0%}")


if __name__ == "__main__":
    main()
