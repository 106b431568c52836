"""Intervals after selection, against the papers' formulas in NumPy, closed forms and simulation."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.linalg import hadamard
from sklearn.linear_model import Lasso

import jaxreg
from jaxreg import Status, plot
from jaxreg.inference.noise import Noise
from jaxreg.inference.selective import _condition
from jaxreg.inputs import Data
from tests.datasets import TALL, WIDE, simulate, standardized

pytestmark = pytest.mark.slow

X, y = simulate()
FRAME = pd.DataFrame(X, columns=list("abcdefgh"))
EFFECTS = np.array([2, -1.5, 1, 0.55, -0.4, 0.25, 0.125, 0])


def orthonormal():
    basis = np.kron(hadamard(8)[:, 1:5], np.ones((5, 1)))
    rest = np.random.default_rng(0).normal(size=(40, 5))
    Q = np.linalg.qr(np.c_[np.ones(40), basis, rest])[0][:, 1:] * 40**0.5
    return Q[:, :8], Q[:, :8] @ EFFECTS + Q[:, 8]


def lasso_of(A, b, lam):
    """For A and b from `standardized`."""
    return Lasso(lam / len(b), fit_intercept=False, tol=1e-14, max_iter=10**6).fit(A, b).coef_


def polyhedral(X, y, lam, sigma, standardize=True):
    """Lee et al.'s lemma with all of its constraints: estimates, errors and limits."""
    A, b, scale = standardized(X, y, standardize=standardize)
    signs = np.sign(lasso_of(A, b, lam))
    on, off, s = A[:, signs != 0], A[:, signs == 0], signs[signs != 0]
    inverse = np.linalg.pinv(on)
    outside, pull = off.T @ (np.eye(len(b)) - on @ inverse) / lam, off.T @ inverse.T @ s
    rows = np.vstack([outside, -outside, -s[:, None] * inverse])
    room = np.r_[1 - pull, 1 + pull, -lam * s * (inverse @ inverse.T @ s)] - rows @ b
    found = np.full((4, X.shape[1]), np.nan)
    for j, eta in zip(np.flatnonzero(signs), inverse, strict=True):
        rate = rows @ eta / (eta @ eta)
        low = max((room / np.minimum(rate, -1e-300))[rate < -1e-9], default=-np.inf)
        high = min((room / np.maximum(rate, 1e-300))[rate > 1e-9], default=np.inf)
        found[:, j] = eta @ b, sigma * np.linalg.norm(eta) / len(b) ** 0.5, -low, high
    return found / scale


def upper_tail(result, mean):
    estimate, se, below, above = map(
        np.asarray, (result.estimate, result.se, result.below, result.above)
    )
    ends = (estimate - below - mean) / se, (estimate + above - mean) / se
    return stats.truncnorm.sf((estimate - mean) / se, *ends)


def test_a_support_gives_least_squares_on_its_columns():
    mask = np.array([1, 0, 1, 0, 0, 1, 0, 0], bool)
    result = jaxreg.ols_inference(FRAME, y, support=["f", "a", "c"])
    expected, terms = sm.OLS(y, sm.add_constant(X[:, mask])).fit(), np.r_[True, mask]
    found = np.array([*result.confidence_interval(0.9), result.p_value])
    theirs = [expected.params, expected.bse, *expected.conf_int(0.1).T, expected.pvalues]
    assert_allclose(found[:, terms], theirs)
    assert np.isnan(found[:, ~terms]).all()
    assert_allclose(result.overall.p_value, expected.f_pvalue)
    assert_allclose(result.band(X[:3]).se, expected.get_prediction().se_mean[:3])
    assert_allclose(result.linear_test(np.eye(9)[3]).p_value, expected.pvalues[2])
    assert_allclose(np.nanmin(result.adjusted_p_value()), 4 * expected.pvalues.min())
    assert "not identified" not in repr(result)
    assert result.terms[1] == "a"
    empty = jaxreg.ols_inference(X, y, support=np.zeros(8, bool))
    assert_allclose(empty.se[0], stats.sem(y))
    with pytest.raises(ValueError, match="booleans, not 0 and 1"):
        jaxreg.ols_inference(X, y, support=mask.astype(int))


def test_a_traced_support_may_pick_from_more_columns_than_rows():
    X, y = simulate(WIDE)
    masks = np.random.default_rng(0).uniform(size=(3, 48)) < 0.15
    results = jax.jit(jax.vmap(lambda mask: jaxreg.ols_inference(X, y, support=mask)))(masks)
    for mask, upper in zip(masks, np.asarray(results.confidence_interval().upper), strict=True):
        expected = sm.OLS(y, sm.add_constant(X[:, mask])).fit()
        assert_allclose(upper[np.r_[True, mask]], expected.conf_int()[:, 1])
        assert np.isnan(upper[1:][~mask]).all()


@pytest.mark.parametrize(
    ("shape", "standardize"),
    [(TALL, True), (WIDE, False)],
)
def test_selective_inference_is_the_polyhedral_lemma(shape, standardize):
    for seed, lam in enumerate([0.02, 0.1, 0.2, 0.4]):
        X, y = simulate(shape, seed)
        options = {"noise_variance": 1.44, "standardize": standardize}
        result = jaxreg.selective_inference(X, y, lam, **options)
        found = [result.estimate, result.se, result.below, result.above]
        assert_allclose(found, polyhedral(X, y, lam, 1.2, standardize), rtol=1e-5)
        on, tail = np.asarray(result.selected), upper_tail(result, 0)
        assert_allclose(result.p_value, 2 * np.minimum(tail, 1 - tail), atol=1e-10)
        lower, upper = map(np.asarray, result.confidence_interval(0.9)[2:])
        assert_allclose(upper_tail(result, lower)[on], 0.05, rtol=1e-5)
        assert_allclose(upper_tail(result, upper)[on], 0.95, rtol=1e-5)
        assert np.isnan([lower[~on], upper[~on]]).all()


@pytest.mark.parametrize("lam", [0.5, 0.0])
def test_selection_on_orthonormal_columns_only_thresholds(lam):
    X, y = orthonormal()
    result = jaxreg.selective_inference(X, y + X[:, 7] / 16, lam, noise_variance=1.0)
    effects = EFFECTS + np.eye(8)[7] / 16
    tail = stats.norm.sf(np.abs(effects) * 40**0.5) / stats.norm.sf(lam * 40**0.5)
    expected = np.where(np.abs(effects) > lam, 2 * np.minimum(tail, 1 - tail), np.nan)
    assert_allclose(result.p_value, expected, rtol=1e-9)
    assert np.isposinf(np.asarray(result.above)[effects > lam]).all()


def test_a_column_on_the_edge_of_selection_has_an_infinite_interval():
    X, y = orthonormal()
    # Whether a solver keeps a column at its knot is up to round-off, so this one is made to.
    fit = dataclasses.replace(jaxreg.lasso(X, y, 1 - 1e-9), param=jnp.ones(()))
    result = _condition(Data(X, y, None), fit, Noise(np.ones(()), None), True, True)
    interval = result.confidence_interval()
    assert (interval.lower[2], interval.upper[2], result.p_value[2]) == (-np.inf, np.inf, 1)
    near = jaxreg.selective_inference(X, y, 1 - 1e-9, noise_variance=1.0).confidence_interval(0.9)
    # So close to its limit, the estimate's excess is exponential.
    assert_allclose([near.lower[2], near.upper[2]], np.log([0.05, 0.95]) / 40e-9, rtol=1e-5)
    nothing = jaxreg.selective_inference(X, y, 3.0, noise_variance=1.0)
    assert np.isnan(nothing.confidence_interval().lower).all()
    assert "0 of 8 columns" in repr(nothing)


def test_the_debiased_lasso_is_least_squares_at_lam_zero_and_on_orthonormal_columns():
    for data, lam in ((X, y), 0.0), (orthonormal(), 0.5), (orthonormal(), None):
        expected = sm.OLS(data[1], sm.add_constant(data[0])).fit()
        result = jaxreg.debiased_lasso(*data, lam)
        theirs = [expected.params, expected.bse, *expected.conf_int(0.1).T, expected.pvalues]
        found = [*result.confidence_interval(0.9), result.p_value]
        assert_allclose(found, np.array(theirs)[:, 1:], rtol=1e-8, atol=1e-10)


def test_the_debiased_lasso_is_van_de_geers_formula():
    shape = 20, 300
    X, y = simulate(shape)
    A, b, scale = standardized(X, y)
    theta = np.eye(shape[1])[:8]
    for j, row in enumerate(theta):
        row -= lasso_of(A * (1 - row), A[:, j], 0.2)
        row /= A @ row @ A[:, j]
    coef, nodewise = lasso_of(A, b, 0.3), jaxreg.nodewise_lasso(X, 0.2)

    def debiased(y):
        return jaxreg.debiased_lasso(X, y, 0.3, nodewise=nodewise, refit=False, noise_variance=4.0)

    result = debiased(y)
    expected = (coef[:8] + theta @ A.T @ (b - A @ coef)) / scale[:8]
    assert_allclose(result.estimate[:8], expected, atol=1e-7)
    slopes = [(debiased(y + 1e-6 * e).estimate - result.estimate) / 1e-6 for e in np.eye(len(y))]
    assert_allclose(result.se, 2 * np.linalg.norm(slopes, axis=0), rtol=1e-5)
    assert_allclose(result.p_value, 2 * stats.norm.sf(np.abs(result.estimate / result.se)))


def test_twins_and_constants_get_infinite_intervals_and_leave_the_rest_alone():
    awkward = X.copy()
    awkward[:, 3], awkward[:, 5] = -2 * X[:, 0], 7
    result = jaxreg.debiased_lasso(awkward, y)
    lost = np.isin(np.arange(8), [0, 3, 5])
    _, _, lower, upper = map(np.asarray, result.confidence_interval())
    assert_array_equal(result.identified, ~lost)
    assert_array_equal([lower == -np.inf, upper == np.inf, result.p_value == 1], [lost] * 3)
    assert np.isfinite([lower[~lost], upper[~lost]]).all()


def test_units_and_offsets_change_no_p_value():
    units = 10.0 ** np.linspace(-8, 8, 8)
    moved = (X + 1e4) * units, 1e6 * y
    expected = jaxreg.debiased_lasso(X, y)
    assert_allclose(jaxreg.debiased_lasso(*moved).p_value, expected.p_value, rtol=1e-7)
    assert_allclose(jaxreg.debiased_lasso(*moved).se, 1e6 * expected.se / units, rtol=1e-7)
    p_value = jaxreg.selective_inference(X, y, 0.1).p_value
    assert_allclose(jaxreg.selective_inference(*moved, 1e5).p_value, p_value, rtol=1e-7)


def both(X, y, weights=None, lam=0.15):
    results = (
        jaxreg.debiased_lasso(X, y, weights=weights),
        jaxreg.selective_inference(X, y, lam, weights=weights),
    )
    return [(*r.confidence_interval(), r.p_value) for r in results], [r.status for r in results]


@pytest.mark.thorough
def test_weights_are_repeated_rows_in_float32_and_a_bad_problem_is_flagged_alone():
    counts = np.random.default_rng(0).multinomial(40, np.full(40, 1 / 40))
    expected = both(*(np.repeat(a, counts, 0) for a in (X, y)))[0]
    batch = np.stack([X, X]), np.stack([y, y + np.nan]), np.stack([counts, counts])
    with jax.enable_x64(False):
        found, status = jax.jit(jax.vmap(both))(*(a.astype("float32") for a in batch))
    assert_allclose(np.array(found)[:, :, 0], expected, rtol=1e-3, atol=1e-4)
    assert np.isnan(np.array(found)[:, :, 1]).all()
    assert_array_equal(status, [[Status.SOLVED, Status.INVALID]] * 2)


@pytest.mark.parametrize("shape", [(80, 10), pytest.param((80, 120), marks=pytest.mark.thorough)])
def test_coverage_is_nominal_and_null_p_values_are_uniform(shape):
    (n, p), count = shape, 600
    X = np.random.default_rng(0).normal(size=shape)
    beta = np.r_[1.5, -1.0, 1.0, np.zeros(p - 3)]

    def experiment(key):
        y = X @ beta + jax.random.normal(key, (n,))
        return jaxreg.debiased_lasso(X, y), jaxreg.selective_inference(
            X, y, 0.2, noise_variance=1.0
        )

    debiased, selective = jaxreg.replicate(experiment, jax.random.key(0), count)
    assert abs(debiased.sigma.mean() - 1) < 0.02
    _, _, lower, upper = map(np.asarray, debiased.confidence_interval(0.9))
    covered = (lower < beta) & (beta < upper)
    assert_allclose([covered[:, :3].mean(), covered[:, 3:].mean()], 0.9, atol=0.025)
    assert stats.kstest(np.ravel(debiased.p_value[:, 3:]), "uniform").statistic < 0.03

    _, _, lower, upper = map(np.asarray, selective.confidence_interval(0.9))
    centred, covered, null = X - X.mean(0), [], []
    for i, on in enumerate(np.asarray(selective.selected)):
        target = np.linalg.lstsq(centred[:, on], centred @ beta)[0]
        covered += list((lower[i, on] < target) & (target < upper[i, on]))
        null += list(np.asarray(selective.p_value)[i, on][np.abs(target) < 1e-9][:1])
    assert abs(np.mean(covered) - 0.9) < 0.025
    assert len(null) > 100
    assert stats.kstest(null, "uniform").pvalue > 0.01


def test_a_fixed_x_is_regressed_outside_the_traced_program():
    def loops(**options):
        fit = jax.jit(lambda y: jaxreg.debiased_lasso(X, y, 0.1, noise_variance=1.0, **options))
        return str(fit.trace(y).jaxpr).count("while[")

    assert loops() == loops(nodewise=jaxreg.nodewise_lasso(X))


def test_results_print_convert_plot_and_pickle():
    for result in jaxreg.debiased_lasso(FRAME, y), jaxreg.selective_inference(FRAME, y, 0.1):
        frame, interval = result.to_frame(), result.confidence_interval()
        assert list(frame.index) == list("abcdefgh")
        assert_array_equal(frame["2.5%"], interval.lower)
        shown = frame.dropna()
        assert [line[0] for line in repr(result).splitlines()[2:]] == list(shown.index)
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
        assert_allclose(np.nanmin(result.adjusted_p_value()), len(shown) * shown["p-value"].min())
        ax = plot.intervals(result, Figure().subplots())
        assert [label.get_text() for label in ax.get_yticklabels()] == list(shown.index)
        drawn = np.array(ax.collections[0].get_segments())[..., 0]
        assert_allclose(drawn, np.clip(shown[["2.5%", "97.5%"]], *ax.get_xlim()))


def test_bad_requests_name_the_cause():
    with pytest.raises(ValueError, match="computed for other data"):
        jaxreg.debiased_lasso(X[:, ::-1], y, nodewise=jaxreg.nodewise_lasso(X))
    with pytest.raises(ValueError, match="noise_variance must be"):
        jaxreg.selective_inference(X, y, 0.1, noise_variance=-1.0)
    with pytest.raises(ValueError, match="lam must be a scalar"):
        jaxreg.selective_inference(X, y, [0.1, 0.2])
    with pytest.raises(ValueError, match="column 'c', row 0"):
        jaxreg.debiased_lasso(FRAME.assign(c=np.nan), y)
    with pytest.raises(ValueError, match="one output"):
        jaxreg.debiased_lasso(X, np.c_[y, y])
    with pytest.raises(ValueError, match="level must be"):
        jaxreg.debiased_lasso(X, y).confidence_interval(95)
    with pytest.raises(NotImplementedError, match="debiased_lasso has no derivative"):
        jax.grad(lambda y: jaxreg.debiased_lasso(X, y).estimate[0])(jnp.asarray(y))


def test_weights_that_count_too_few_rows_are_named():
    with pytest.raises(ValueError, match=r"Pass noise_variance.*sum to only 1"):
        jaxreg.selective_inference(X, y, 0.1, weights=np.full(40, 1 / 40))
