"""The Python peers. Each function takes the arrays and a tolerance, and returns the call to time.

A tolerance of None is the peer's default. The data is already centred and scaled, and is put in
the memory order that the peer likes before the clock starts.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.problems import FOLDS, GROUP_SIZE, L1_RATIO, Arrays

Call = Callable[[], Any]

_PATIENT = 1_000_000


def _stopping(tol: float | None, limit: str = "max_iter") -> dict[str, Any]:
    return {} if tol is None else {"tol": tol, limit: _PATIENT}


def _each_problem(data: Arrays, solve: Callable[..., np.ndarray]) -> Call:
    """Loops over the replicates, if there are any."""
    stacked = [data[name] if data["X"].ndim == 3 else [data[name]] for name in ("X", "y", "lams")]
    problems = [(np.asfortranarray(X), y, lams) for X, y, lams in zip(*stacked, strict=True)]
    return lambda: np.stack([solve(*problem) for problem in problems])


def lars_path(data: Arrays, tol: None) -> Call:
    """scikit-learn's exact path, interpolated to the grid."""
    from sklearn.linear_model import lars_path

    def solve(X: np.ndarray, y: np.ndarray, lams: np.ndarray) -> np.ndarray:
        # The path counts as finished within 1e-7 of alpha_min, so it is asked to go past.
        knots, _, coefs = lars_path(
            X, y, Gram="auto", method="lasso", alpha_min=0.99 * lams[-1], max_iter=10 * min(X.shape)
        )
        position = np.interp(-lams, -knots, np.arange(len(knots)))
        first = np.minimum(position.astype(int), len(knots) - 2)
        share = (position - first)[:, None]
        return (1 - share) * coefs.T[first] + share * coefs.T[first + 1]

    return _each_problem(data, solve)


def enet_path(data: Arrays, tol: float | None, **options: Any) -> Call:
    """scikit-learn's coordinate descent, on the Gram matrix when the data is tall."""
    from sklearn.linear_model import enet_path

    options = {"l1_ratio": 1.0, **_stopping(tol), **options}
    return _each_problem(
        data,
        lambda X, y, lams: enet_path(X, y, alphas=lams, **options)[1].T,
    )


def mixed_enet_path(data: Arrays, tol: float | None) -> Call:
    """The same for the elastic net."""
    return enet_path(data, tol, l1_ratio=L1_RATIO)


def celer_path(data: Arrays, tol: float | None, **options: Any) -> Call:
    """celer's working sets."""
    from celer import celer_path

    options = {"pb": "lasso", **options} | ({} if tol is None else {"tol": tol, "max_iter": 200})
    return _each_problem(data, lambda X, y, lams: celer_path(X, y, alphas=lams, **options)[1].T)


def celer_groups(data: Arrays, tol: float | None) -> Call:
    """celer's group lasso, whose penalty lacks the factor √p_g."""
    scaled = data | {"lams": data["lams"] * np.sqrt(GROUP_SIZE)}
    return celer_path(scaled, tol, pb="grouplasso", groups=GROUP_SIZE)


def skglm_path(data: Arrays, tol: float | None) -> Call:
    """skglm's Anderson-accelerated coordinate descent."""
    from skglm import Lasso

    model = Lasso(fit_intercept=False, **({} if tol is None else {"tol": tol, "max_iter": 200}))
    return _each_problem(data, lambda X, y, lams: model.path(X, y, lams)[1].T)


def lasso_lars_cv(data: Arrays, tol: None) -> Call:
    """scikit-learn's cross-validated exact path."""
    from sklearn.linear_model import LassoLarsCV

    return _chosen(LassoLarsCV(cv=FOLDS, precompute=True, max_iter=5000), data)


def lasso_cv(data: Arrays, tol: float | None) -> Call:
    """scikit-learn's cross-validated coordinate descent."""
    from sklearn.linear_model import LassoCV

    return _chosen(LassoCV(cv=FOLDS, alphas=data["lams"], n_jobs=-1, **_stopping(tol)), data)


def _chosen(model: Any, data: Arrays) -> Call:
    X = np.asfortranarray(data["X"])
    return lambda: np.append(model.fit(X, data["y"]).alpha_, model.coef_)


def ridge_cv(data: Arrays, mode: str) -> Call:
    """scikit-learn's leave-one-out errors."""
    from sklearn.linear_model import RidgeCV

    model = RidgeCV(alphas=data["lams"], gcv_mode=mode, store_cv_results=True)
    return lambda: model.fit(data["X"], data["y"]).cv_results_.mean(0)


def one_ridge(data: Arrays, tol: None) -> Call:
    """scikit-learn's estimator, which like jaxreg fits an intercept."""
    from sklearn.linear_model import Ridge

    return lambda: Ridge(data["lams"][0]).fit(data["X"], data["y"]).coef_


def one_lasso(data: Arrays, tol: float | None) -> Call:
    """The same, on the Gram matrix."""
    from sklearn.linear_model import Lasso

    X, model = np.asfortranarray(data["X"]), Lasso(data["lams"][0], precompute=True)
    return lambda: model.set_params(**_stopping(tol)).fit(X, data["y"]).coef_


def jaxopt_prox(data: Arrays, tol: float | None) -> Call:
    """jaxopt's accelerated proximal gradient, jitted."""
    import jax

    solve = jax.jit(_jaxopt_solver(tol))
    return lambda: solve(data["lams"][0], data)


def jaxopt_gradient(data: Arrays, tol: float | None) -> Call:
    """The held-out error and its derivative, by jaxopt's implicit differentiation."""
    import jax
    import jax.numpy as jnp

    solve = _jaxopt_solver(tol)

    def error(lam: Any, data: Arrays) -> Any:
        return jnp.mean((data["y_new"] - data["X_new"] @ solve(lam, data)) ** 2)

    both = jax.jit(lambda lam, data: jnp.stack(jax.value_and_grad(error)(lam, data)))
    return lambda: both(data["lams"][0], data)


def _jaxopt_solver(tol: float | None) -> Callable[[Any, Arrays], Any]:
    import jax
    import jax.numpy as jnp
    import jaxopt

    jax.config.update("jax_enable_x64", True)
    solver = jaxopt.ProximalGradient(
        jaxopt.objective.least_squares, jaxopt.prox.prox_lasso, **_stopping(tol, "maxiter")
    )

    def solve(lam: Any, data: Arrays) -> Any:
        start = jnp.zeros(data["X"].shape[1])
        return solver.run(start, lam, data=(data["X"], data["y"])).params

    return solve
