"""Awkward values of the options that the sparse penalties share."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso

import jaxreg
from tests.contract.harness import quick_jit
from tests.datasets import simulate, standardized

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("options")]

X, y = simulate()
A, b, scale = standardized(X, y)
STRONGEST = np.arange(8) == np.argmax(A.T @ b)
NO_BOUND = np.full(8, np.inf)


@quick_jit
def default_path(l1_ratio, factor, upper):
    return jaxreg.elastic_net(X, y, l1_ratio=l1_ratio, penalty_factor=factor, upper=upper)


def with_slope(groups, lam):
    def coef(lam):
        return jaxreg.group_lasso(X, y, lam, groups=groups).coef

    return jax.device_get(quick_jit(lambda lam: jax.jvp(coef, (lam,), (1.0,)))(lam))


@pytest.mark.parametrize(
    ("factor", "upper"),
    [
        (np.where(STRONGEST, 0.0, 1), NO_BOUND),
        (np.where(STRONGEST, np.inf, 1), NO_BOUND),
        (np.ones(8), np.where(STRONGEST, 0, np.inf)),
    ],
    ids=["free", "excluded", "bounded"],
)
def test_lam_max_allows_for_what_is_done_to_the_strongest_column(factor, upper):
    path = jax.device_get(default_path(1.0, factor, upper))
    free = A[:, factor == 0]
    correlation = A.T @ (b - free @ (free.T @ b))
    assert path.converged.all()
    assert_allclose(path.param[0], np.abs(correlation[~STRONGEST]).max())
    assert not path.coef[0, factor > 0].any()
    assert path.coef[1, factor > 0].any()


def test_an_l1_ratio_of_zero_is_ridge_on_a_finite_grid():
    path = jax.device_get(default_path(0.0, np.ones(8), NO_BOUND))
    expected = [np.linalg.solve(A.T @ A + lam * np.eye(8), A.T @ b) for lam in path.param]
    assert path.converged.all()
    assert_allclose(path.coef * scale, expected, atol=1e-7)


def test_groups_of_one_column_give_the_lasso():
    peer = Lasso(0.1 / len(y), fit_intercept=False, tol=1e-14).fit(A, b)
    assert_allclose(with_slope(np.arange(8), 0.1)[0] * scale, peer.coef_, atol=1e-7)


def test_a_group_at_zero_has_a_derivative_of_zero():
    coef, slope = with_slope([0, 1, 0, 2, 3, 2, 3, 2], 0.4)
    assert 0 < np.count_nonzero(coef) < 8
    assert np.isfinite(slope).all()
    assert ((slope == 0) == (coef == 0)).all()
