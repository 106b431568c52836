import numpy as np
import pytest

import jaxreg
from tests.datasets import TALL, WIDE, simulate
from tests.methods.sparse_oracles import correlations, orthonormal, separable_violation, soft

pytestmark = pytest.mark.slow

LAMS = np.array([0.5, 0.1, 0.005])
ESTIMATES = np.array([0.05, -0.15, 0.3, -0.45, 0.8, -1.2, 1.7, -3])


def test_scad_thresholds_an_orthonormal_design():
    X, z, lam, a = orthonormal(TALL), ESTIMATES, LAMS[:, None], 3.7
    middle = np.where(abs(z) > a * lam, z, ((a - 1) * z - np.sign(z) * a * lam) / (a - 2))
    expected = np.where(abs(z) <= 2 * lam, soft(z, lam), middle)
    np.testing.assert_allclose(jaxreg.scad(X, X @ z, LAMS).coef, expected, atol=1e-10)


def test_mcp_thresholds_an_orthonormal_design():
    X, z, lam = orthonormal(TALL), ESTIMATES, LAMS[:, None]
    expected = np.where(abs(z) > 3 * lam, z, soft(z, lam) / (1 - 1 / 3))
    np.testing.assert_allclose(jaxreg.mcp(X, X @ z, LAMS, solver="prox").coef, expected, atol=1e-10)


@pytest.mark.parametrize("rho", [0.5, 0.99])
@pytest.mark.parametrize("seed", range(3))
def test_fits_are_stationary(rho, seed):
    lam = LAMS[:, None]
    X, y = simulate(WIDE, seed, rho)
    coef, correlation = correlations(jaxreg.scad(X, y, LAMS), X, y)
    slope = np.clip((3.7 * lam - np.abs(coef)) / 2.7, 0, lam)
    assert separable_violation(coef, correlation, slope) < 1e-8
    X, y = simulate(TALL, seed, rho)
    coef, correlation = correlations(jaxreg.mcp(X, y, LAMS, solver="prox"), X, y)
    assert separable_violation(coef, correlation, np.maximum(lam - np.abs(coef) / 3, 0)) < 1e-8


def test_the_shape_parameters_are_checked():
    with pytest.raises(ValueError, match=r"a must be a number in \(2, inf\)"):
        jaxreg.scad(*simulate(), LAMS, a=2)
    with pytest.raises(ValueError, match=r"gamma must be a number in \(1, inf\)"):
        jaxreg.mcp(*simulate(), LAMS, gamma=1, solver="prox")
