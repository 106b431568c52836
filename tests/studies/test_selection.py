import jax
import numpy as np
from numpy.testing import assert_allclose

from jaxreg import Fit
from jaxreg.studies._selection import blended
from tests.datasets import WIDE, simulate


def test_wide_blends_run_from_the_path_to_least_squares_on_its_supports():
    X, y = simulate(WIDE)
    rng = np.random.default_rng(0)
    coef = np.array([rng.normal(size=48) * (rng.permutation(48) < k) for k in (0, 5, 20, 21)])
    family = jax.jit(lambda X: blended(Fit.from_coef(coef, X, y, intercept=0.0), X, y))(X)
    assert family.converged.tolist() == [[True, True, True, False]] * 10
    refits = np.array([np.linalg.lstsq(X * (row != 0), y)[0] for row in coef[:3]])
    gamma = np.linspace(1, 0, 10)[:, None, None]
    assert_allclose(family.coef[:, :3], gamma * coef[:3] + (1 - gamma) * refits, atol=1e-9)
