import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import special, stats

import jaxreg
from jaxreg.studies import covariance, simulate
from jaxreg.studies._normal import standard_normal, threefry

KEY = jax.random.key(5)
ROWS, P = 100_000, 5
draw = jax.jit(standard_normal, static_argnums=(1, 2))


def sigma(structure, rho):
    lags = abs(np.subtract.outer(range(P), range(P)))
    return rho ** (np.minimum(lags, 1) if structure == "equal" else lags)


def test_hash_is_jaxs_threefry():
    words, counters = np.array([7, 2**32 - 9], np.uint32), np.arange(20, dtype=np.uint32) ** 7
    found = jax.jit(threefry)(words, counters[:10], counters[10:])
    np.testing.assert_array_equal(np.concatenate(found), threefry_2x32(words, counters))


def test_variates_are_box_muller_and_normal():
    size = 10**6
    z = np.asarray(draw(KEY, size, float))
    counters = np.concatenate([np.full(size, 2**31), np.arange(size)]).astype(np.uint32)
    u = (np.asarray(threefry_2x32(jax.random.key_data(KEY), counters)) + 0.5) / 2**32
    exact = np.sqrt(-2 * np.log(u[:size])) * np.sin(np.pi * (u[size:] - 0.5))
    np.testing.assert_allclose(z, exact, atol=1e-9, rtol=0)
    assert stats.kstest(z, "norm").pvalue > 0.01
    assert abs(z[1:] @ z[:-1]) < 4 * np.sqrt(size)


@pytest.mark.parametrize("structure", ["equal", "autoregressive"])
@pytest.mark.parametrize("rho", [0.85, 0.0, -0.2])
def test_correlation_and_signal_to_noise(structure, rho):
    X, y, coef, variance = map(
        np.asarray, simulate(KEY, ROWS, P, correlation=rho, structure=structure, nonzero=3, snr=2)
    )
    truth = sigma(structure, rho)
    np.testing.assert_allclose(covariance(P, rho, structure), truth, atol=1e-15)
    np.testing.assert_allclose(X.T @ X / ROWS, truth, atol=0.02)
    assert (coef != 0).tolist() == [True, True, True, False, False]
    np.testing.assert_allclose(coef @ truth @ coef / variance, 2)
    noise = (y - X @ coef) / np.sqrt(variance)
    np.testing.assert_allclose([noise.var(), *(noise @ X / ROWS)], [1] + [0] * P, atol=0.02)


def test_same_data_for_more_rows_float32_and_either_strategy():
    data = simulate(KEY, 40, P, correlation=0.5)
    with jaxreg.strategy("accelerator"):
        longer = simulate(KEY, 50, P, correlation=0.5)
    np.testing.assert_allclose(longer.y[:40], data.y, atol=1e-13)
    with jax.enable_x64(False):
        single = simulate(KEY, 40, P, correlation=0.5)
    assert {leaf.dtype for leaf in single} == {np.dtype("float32")}
    np.testing.assert_allclose(single.y, data.y, atol=1e-5)
    shapes = jax.eval_shape(lambda: simulate(KEY, 40, P, snr=2, dtype=jnp.float32))
    assert {leaf.dtype for leaf in shapes} == {np.dtype("float32")}


def test_fixed_coefficients_without_noise_and_another_kind_of_key():
    coef = [1, 0, -2, 0, 3]
    data = simulate(jax.random.key(0, impl="rbg"), 40, P, coef=coef, noise_variance=0)
    np.testing.assert_allclose(data.y, np.asarray(data.X) @ coef, atol=1e-13)
    assert 0.7 < data.X.var() < 1.3


def test_a_key_keeps_its_numbers():
    """Stored studies are extended with them."""
    z = np.asarray(draw(KEY, P + 40 * (P + 1), float))
    data = simulate(KEY, 40, P, correlation=0.5)
    values, vectors = np.linalg.eigh(sigma("equal", 0.5))
    rows = z[P:].reshape(40, P + 1)
    X = rows[:, :P] @ (vectors * np.sqrt(values)) @ vectors.T
    np.testing.assert_allclose(np.c_[data.X, data.y], np.c_[X, X @ z[:P] + rows[:, P]], atol=1e-13)


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("spread", [1, 0, 1, 0, 1]),
        ("first", [1, 1, 1, 0, 0]),
        ("decreasing", [10, 5.25, 0.5, 0, 0]),
        ("decaying", [1, 1, 1, 0.5, 0.25]),
    ],
)
def test_patterns(pattern, expected):
    assert simulate(KEY, 40, P, nonzero=3, pattern=pattern).coef.tolist() == expected


def link_and_noise(rows, coef):
    data = simulate(KEY, rows, P, coef=coef)
    link = np.asarray(data.X) @ coef
    return link, np.asarray(data.y) - link


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
def test_binary_and_count_responses_are_quantiles_at_the_gaussian_noise(dtype):
    coef = np.array([2.0, -1, 0, 0, 1])
    link, noise = link_and_noise(20_000, coef)
    binary, count = (
        simulate(KEY, 20_000, P, coef=coef, response=response, dtype=dtype)
        for response in ("binary", "count")
    )
    assert (binary.y.dtype, count.y.dtype) == (dtype, dtype)
    assert np.isnan(binary.noise_variance)
    np.testing.assert_array_equal(binary.y, stats.norm.sf(noise) < special.expit(link))
    assert np.sum(link > np.log(50)) > 500
    # Only a variate at the very edge between two counts may fall on the other side.
    errors = np.abs(count.y - stats.poisson.ppf(stats.norm.cdf(noise), np.exp(link)).astype(dtype))
    assert errors.max() <= 1
    assert errors.sum() <= (1 if dtype == "float64" else 10)


def test_survival_times_have_the_hazard_and_the_share_censored():
    coef = np.array([1.0, -1, 0, 0, 0.5])
    link, _ = link_and_noise(20_000, coef)
    whole, *censored = (
        np.asarray(simulate(KEY, 20_000, P, coef=coef, response="survival", censoring=share).y)
        for share in (0, 0.3, 0.8)
    )
    assert whole[:, 1].all()
    assert stats.kstest(whole[:, 0] * np.exp(link), "expon").pvalue > 0.01
    for (time, event), share in zip(np.swapaxes(censored, 1, 2), (0.3, 0.8), strict=True):
        assert abs(1 - event.mean() - share) < 0.01
        np.testing.assert_array_equal(time < whole[:, 0], event == 0)
        # Under independent censoring, events less the hazard lived through have mean zero.
        residuals = event - time * np.exp(link)
        assert abs(residuals @ link) < 4 * np.linalg.norm(residuals * link)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correlation": 1.5}, "correlation must be"),
        ({"correlation": -0.3}, r"\(-0.25, 1\]"),
        ({"structure": "ar1"}, "autoregressive"),
        ({"nonzero": 6}, "at most p"),
        ({"snr": 0}, "snr must be"),
        ({"snr": 1, "nonzero": 0}, "no signal"),
        ({"snr": 1, "noise_variance": 1}, "Pass one"),
        ({"coef": np.ones(P), "nonzero": 2}, "leave out nonzero"),
        ({"coef": np.ones(3)}, "5 columns"),
        ({"noise_variance": np.nan}, "noise_variance must be"),
        ({"pattern": "even"}, "'spread', 'first'"),
        ({"pattern": "first", "coef_variance": 2}, "pattern fixes"),
        ({"response": "poisson"}, "'count'"),
        ({"response": "binary", "snr": 2}, "no noise term"),
        ({"censoring": 0.2}, "needs response"),
        ({"response": "survival", "censoring": 1}, "censoring must be"),
        ({"dtype": int}, "float32 or float64"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        simulate(KEY, 40, P, **options)
