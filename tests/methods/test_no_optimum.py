"""A loss that keeps falling is told from one with a minimum, and steers no choice."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxreg
from jaxreg import Status
from tests.contract.harness import quick_jit
from tests.datasets import simulate

X, y = simulate()
NOISY = 1.0 * (y + 4 * np.random.default_rng(1).normal(size=40) > 1)
SEPARATED = 1.0 * (X[:, 0] + X[:, 1] > np.median(X[:, 0] + X[:, 1]))
# A dummy column whose rows are all events, or for counts all zero.
DUMMY = np.column_stack([X[:, :7], (np.arange(40) < 12) * NOISY])
LAMS = np.array([0.1, 1e-3, 0.0])


def logistic(X, y, lam=LAMS, **options):
    return jaxreg.penalized(X, y, lam, loss="logistic", **options)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
def test_complete_and_partial_separation_have_a_status_of_their_own(dtype):
    cases = [(X, NOISY), (X, SEPARATED), (DUMMY, NOISY), (X, np.ones(40))]
    fits = quick_jit(jax.vmap(logistic))(
        *(np.stack(part).astype(dtype) for part in zip(*cases, strict=True))
    )
    solved, none = Status.SOLVED, Status.NO_OPTIMUM
    at_zero = [solved, solved, none]
    assert_array_equal(fits.status, [[solved] * 3, at_zero, at_zero, [none] * 3])
    assert np.isfinite(fits.coef).all()


@pytest.mark.slow
def test_four_separated_points_warn():
    with pytest.warns(jaxreg.ConvergenceWarning, match="no optimum for 1 of 1 .* separate"):
        fit = logistic([[-2.0], [-1], [1], [2]], [0, 0, 1, 1], 0.0)
    assert fit.status == Status.NO_OPTIMUM
    assert not fit.converged


@pytest.mark.slow
def test_a_free_column_escapes_at_every_lam_unless_a_bound_stops_it():
    @quick_jit
    def status(upper):
        return logistic(DUMMY, NOISY, LAMS[:2], penalty_factor=np.arange(8) < 7, upper=upper).status

    assert (status(np.inf) == Status.NO_OPTIMUM).all()
    assert (status(50.0) == Status.SOLVED).all()


@pytest.mark.slow
def test_a_group_of_zero_counts_has_no_optimum():
    counts = np.round(np.exp(y / 4)) * (1 - DUMMY[:, 7])
    fit = quick_jit(lambda X: jaxreg.penalized(X, counts, LAMS, loss="poisson"))(DUMMY)
    assert fit.status.tolist() == [Status.SOLVED, Status.SOLVED, Status.NO_OPTIMUM]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The best lam")
def test_a_training_fold_of_one_class_is_left_out_of_the_curve():
    rows = np.arange(40)
    sound = [(rows % 2 == k, rows % 2 != k) for k in (0, 1)]
    with pytest.warns(jaxreg.ConvergenceWarning, match=r"Folds \[2\] are left out"):
        cv = jaxreg.cross_validate(
            logistic,
            X,
            SEPARATED,
            LAMS[:2],
            folds=[*sound, (SEPARATED == 0, SEPARATED == 1)],
            error="logistic",
        )
    assert (cv.fold_status[2] == Status.NO_OPTIMUM).all()
    assert np.isnan(cv.fold_errors[2]).all()
    assert_allclose(cv.mean, cv.fold_errors[:2].mean(0))
