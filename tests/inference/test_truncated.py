"""The truncated normal and the adjustments, against SciPy and statsmodels."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate
from statsmodels.stats.multitest import multipletests

from jaxreg.inference import truncated
from jaxreg.inference.multiplicity import adjusted

WIDTHS = 1e-9, 1e-3, 0.3, 1.5, 7, 60, np.inf


def log_tail(start, width):
    """By quadrature, from the integrand's peak and over the stretch where it is not negligible."""
    peak = np.clip(-start, 0, width)
    slope = start + peak
    reach = 50 / max(abs(slope), 1)
    ends = max(-peak, -reach), min(width - peak, reach)
    area = integrate.quad(lambda t: np.exp(-t * (slope + t / 2)), *ends, epsabs=0, epsrel=1e-13)[0]
    return np.log(area) - peak * (start + peak / 2)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-12), ("float32", 2e-5)])
def test_log_odds_keep_their_digits_far_into_the_tails(dtype, tolerance):
    shifts = [-1e6, -300, -9, -1, 0, 0.2, 3, 7.9, 8.1, 45, 1e4]
    grid = [a.ravel().astype(dtype) for a in np.meshgrid(shifts, WIDTHS, WIDTHS)]
    expected = [log_tail(s, b) - log_tail(-s, a) for s, a, b in np.array(grid, float).T]
    assert_allclose(jax.jit(truncated.log_odds)(*grid), expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-10), ("float32", 1e-4)])
def test_the_ends_have_the_odds_asked_for(dtype, tolerance):
    below, above = (a.ravel().astype(dtype) for a in np.meshgrid(WIDTHS, WIDTHS))
    wanted = np.arange(below.size) % 5 != 2
    shifts = np.asarray(jax.jit(truncated.shifts_at)(np.array(3, dtype), below, above, wanted))
    assert not shifts[:, ~wanted].any()
    for odds, ends in zip((-3, 3), shifts, strict=True):
        cases = np.array([ends, below, above], float).T[wanted]
        assert_allclose([log_tail(s, b) - log_tail(-s, a) for s, a, b in cases], odds, tolerance)


def test_an_end_beyond_the_range_of_the_type_is_infinite():
    below, above = np.full(49, 1e-30, "float32"), np.full(49, np.inf, "float32")
    shifts = jax.jit(truncated.shifts_at)(np.array(3, "float32"), below, above, below > 0)
    assert np.isposinf(shifts).all()


@pytest.mark.slow
@pytest.mark.parametrize(("method", "theirs"), [("holm", "holm"), ("bh", "fdr_bh")])
def test_adjustments_match_statsmodels_and_skip_what_was_not_tested(method, theirs):
    p_values = np.random.default_rng(0).uniform(size=(4, 12)) ** 4
    p_values[1, ::3], p_values[2, :3], p_values[3] = np.nan, (0, 0.01, 0.01), np.nan
    found = np.asarray(adjusted(p_values, method))
    assert (np.isnan(found) == np.isnan(p_values)).all()
    for family, result in zip(p_values[:3], found, strict=False):
        tested = ~np.isnan(family)
        assert_allclose(result[tested], multipletests(family[tested], method=theirs)[1])
    with pytest.raises(ValueError, match="'holm', 'bh'"):
        adjusted(p_values, "fdr")
