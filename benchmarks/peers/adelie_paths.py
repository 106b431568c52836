"""adelie, which needs NumPy 1 and so runs under the Python that JAXREG_ADELIE_PYTHON names."""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.problems import GROUP_SIZE, L1_RATIO, Arrays


def lasso(data: Arrays, tol: float | None, size: int = 1, alpha: float = 1) -> Callable[[], Any]:
    """A path, for groups of `size` neighbours."""
    import adelie

    X, glm = np.asfortranarray(data["X"]), adelie.glm.gaussian(data["y"])
    options = {} if tol is None else {"tol": tol, "max_iters": 10_000_000}
    return lambda: adelie.grpnet(
        X,
        glm,
        groups=np.arange(0, X.shape[1], size),
        alpha=alpha,
        lmda_path=data["lams"],
        intercept=False,
        early_exit=False,
        progress_bar=False,
        **options,
    ).betas.toarray()


def groups(data: Arrays, tol: float | None) -> Callable[[], Any]:
    """The group lasso."""
    return lasso(data, tol, size=GROUP_SIZE)


def elastic_net(data: Arrays, tol: float | None) -> Callable[[], Any]:
    """The elastic net."""
    return lasso(data, tol, alpha=L1_RATIO)
