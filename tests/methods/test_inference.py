import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import jaxreg
from tests.contract.harness import quick_jit
from tests.datasets import TALL, simulate
from tests.nist import correct_digits, load_nist

ONES = np.ones(TALL[0])
COUNTS = np.resize([1.0, 0, 3, 2], TALL[0])


def infer(X, y, weights=ONES, **options):
    return jaxreg.ols_inference(X, y, weights=weights, **options)


def assert_matches(ours, peer):
    pairs = [
        (ours.estimate, peer.params),
        (ours.se, peer.bse),
        (ours.t, peer.tvalues),
        (ours.p_value, peer.pvalues),
        (ours.df_residual, peer.df_resid),
        (ours.sigma, peer.scale**0.5),
        (ours.r_squared, peer.rsquared),
        (ours.adjusted_r_squared, peer.rsquared_adj),
        (ours.overall.statistic, peer.fvalue),
        (ours.overall.p_value, peer.f_pvalue),
        (ours.log_likelihood, peer.llf),
    ]
    for found, expected in pairs:
        assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.slow
def test_counts_match_statsmodels_on_repeated_rows():
    X, y = simulate()
    rows = np.arange(len(X)).repeat(COUNTS.astype(int))
    ours, peer = infer(X, y, COUNTS), sm.OLS(y[rows], sm.add_constant(X[rows])).fit()
    assert_matches(ours, peer)
    assert_allclose(ours.covariance, peer.cov_params(), rtol=1e-8)
    assert_allclose(np.asarray(ours.leverage)[rows], peer.get_influence().hat_matrix_diag)
    assert_allclose(np.asarray(ours.residuals)[rows], peer.resid)
    assert_allclose(np.transpose(ours.confidence_interval(0.9)[2:]), peer.conf_int(0.1))

    new = 2 * X[:5]
    frame = peer.get_prediction(np.c_[np.ones(5), new]).summary_frame(0.05)
    assert_allclose(np.transpose(ours.band(new)), frame.iloc[:, :4])
    assert_allclose(np.transpose(ours.band(new, kind="prediction")[2:]), frame.iloc[:, 4:])
    scheffe = np.sqrt(9 * stats.f.ppf(0.95, 9, peer.df_resid))
    upper = frame["mean"] + scheffe * frame["mean_se"]
    assert_allclose(ours.band(new, kind="simultaneous").upper, upper)

    matrix, value = np.random.default_rng(0).normal(size=(2, 9)), np.array([1.0, -2.0])
    test = peer.f_test((matrix, value))
    assert_allclose(ours.linear_test(matrix, value)[:3], (test.fvalue, test.pvalue, 2))
    step = np.linalg.cholesky(peer.cov_params())[:, 0] * scheffe
    assert ours.contains(peer.params + np.outer([0.999, 1.001], step)).tolist() == [True, False]


@pytest.mark.parametrize(
    ("robust", "weight_type", "intercept"),
    [(None, "precision", False), ("HC1", "precision", True), ("HC3", "count", True)],
)
def test_precision_weights_and_robust_errors_match_statsmodels(robust, weight_type, intercept):
    X, y = simulate()
    ours = infer(X, y, COUNTS, robust=robust, weight_type=weight_type, intercept=intercept)
    rows = np.arange(len(X)).repeat(COUNTS.astype(int) if weight_type == "count" else COUNTS > 0)
    design = sm.add_constant(X[rows]) if intercept else X[rows]
    model = sm.WLS(y[rows], design, 1.0 if weight_type == "count" else COUNTS[rows])
    assert_matches(ours, model.fit(cov_type=robust or "nonrobust", use_t=True))


def test_terms_that_are_not_identified_are_marked_and_the_rest_are_right():
    X, y = simulate()
    X[:, 5:] = np.eye(3)[np.arange(len(X)) % 3]
    X[:, 4] = 2.5
    ours = infer(X, y)
    peer = sm.OLS(y, np.delete(X, 4, 1)).fit()
    assert ours.identified.tolist() == [False, *[True] * 4, *[False] * 4]
    assert_allclose(ours.se, [np.nan, *peer.bse[:4], *[np.nan] * 4])
    assert str(ours).count("(not identified)") == 5
    smaller = sm.OLS(y, sm.add_constant(X[:, :4])).fit()
    assert_allclose(ours.f_test([5, 6, 7])[:3], peer.compare_f_test(smaller))
    new = X[:5].copy()
    new[3, 5], new[4, 4] = 0.5, 2.6
    expected = peer.get_prediction(np.delete(new, 4, 1)).se_mean
    assert_allclose(ours.band(new).se, [*expected[:3], np.nan, np.nan])
    with pytest.raises(ValueError, match="other columns span"):
        ours.f_test(5)
    with pytest.raises(ValueError, match="not identified"):
        ours.linear_test(np.eye(9)[[1, 6]])


def test_t_statistics_ignore_units_and_offsets():
    X, y = simulate()
    X = np.round(X * 64) / 64
    moved = infer(X * [1e8, 1e-8, 1, 1, 1, 1, 1, 1] + 1e9 * np.eye(8)[2], 1e-8 * y)
    assert moved.identified.all()
    assert_allclose(moved.t[1:], infer(X, y).t[1:], rtol=1e-9)


def test_compressed_data_gives_the_same_answer():
    X, y = simulate()
    small_X, small_y, weights = jaxreg.compress(X, y, COUNTS)
    padding = len(X) - len(small_X)
    ours = infer(
        np.pad(small_X, ((0, padding), (0, 0))), *np.pad([small_y, weights], ((0, 0), (0, padding)))
    )
    rows = np.arange(len(X)).repeat(COUNTS.astype(int))
    assert_matches(ours, sm.OLS(y[rows], sm.add_constant(X[rows])).fit())


def test_nist_standard_errors_on_the_hardest_set():
    X, y, _, _, certified = load_nist("Filip")
    assert correct_digits(np.asarray(jaxreg.ols_inference(X, y).se), certified) >= 6


def test_the_summary_reads_like_r():
    X, y = simulate()
    result = infer(pd.DataFrame(X, columns=["<a>", *"bcdefgh"]), y)
    lines = str(result).splitlines()
    assert lines[1].split() == ["Estimate", "Std.", "Error", "t", "value", "Pr(>|t|)"]
    assert lines[3].startswith("<a>")
    assert lines[3].endswith("***")
    assert lines[-3].endswith("on 31 degrees of freedom")
    assert "&lt;a&gt;" in result._repr_html_()
    assert result.to_frame().shape == (9, 4)


def test_bad_requests_name_the_remedy():
    X, y = simulate()
    with pytest.raises(ValueError, match='weight_type="precision"'):
        infer(X, y, ONES / 40)
    with pytest.raises(ValueError, match="one output"):
        infer(X, np.c_[y, y])
    result = infer(X, y)
    with pytest.raises(ValueError, match=r"level must be a number in \(0, 1\)"):
        result.confidence_interval(95)
    with pytest.raises(ValueError, match=r"no column names. Pass positions"):
        result.f_test(["age"])
    with pytest.raises(ValueError, match="each of the 9 terms"):
        result.contains(np.zeros(8))


def test_a_frame_of_one_column_is_one_output():
    X, y = simulate()
    assert_allclose(infer(X, pd.DataFrame({"y": y})).se, infer(X, y).se)


def test_a_misspelt_column_gets_a_suggestion():
    X, y = simulate()
    result = infer(pd.DataFrame(X, columns=["weight", *"bcdefgh"]), y)
    with pytest.raises(ValueError, match=r"not a column of X. Did you mean weight"):
        result.f_test("wieght")


def test_tests_and_intervals_print_their_numbers():
    X, y = simulate()
    result, peer = infer(X, y), sm.OLS(y, sm.add_constant(X)).fit()
    assert repr(result.overall).startswith(f"F-statistic: {peer.fvalue:.4g} on 8 and 31 DF")
    header, first, *rest = repr(result.confidence_interval()).splitlines()
    assert (header.split(), len(rest)) == (["estimate", "se", "lower", "upper"], 8)
    assert first.split()[3:] == [f"{limit:.4g}" for limit in peer.conf_int()[0]]
    assert "shape=()" in repr(jax.eval_shape(lambda: result.overall))


@pytest.mark.slow
def test_p_values_have_derivatives():
    X, y = simulate()
    steps = np.random.default_rng(1).normal(size=(40, 9))

    def p_value(t):
        return infer(X + t * steps[:, :8], y, 2 + t * steps[:, 8]).p_value

    slope = quick_jit(lambda t: jax.jvp(p_value, (t,), (1.0,))[1])(0.0)
    assert_allclose(slope, (p_value(1e-6) - p_value(-1e-6)) / 2e-6, rtol=1e-5)
