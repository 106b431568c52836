import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxreg
from tests.datasets import WIDE, simulate

NAMES = ("cp", "aic", "bic", "adjusted_r2", "gcv")


def scored(X, y, **options):
    return jaxreg.criteria(jaxreg.forward_stepwise(X, y), X, y, **options)


def test_matches_statsmodels_and_the_definitions():
    X, y = simulate()
    shared, own = scored(X, y), scored(X, y, noise_variance="each")
    models = [sm.OLS(y, np.c_[np.ones(40), X[:, c != 0]]).fit() for c in np.asarray(own.path.coef)]
    assert_allclose(own.aic, [model.aic for model in models])
    assert_allclose(own.bic, [model.bic for model in models])
    assert_allclose(shared.adjusted_r2, [model.rsquared_adj for model in models], atol=1e-12)
    rss, d, variance = np.array([model.ssr for model in models]), np.arange(1, 10), models[-1].scale
    assert_allclose(shared.noise_variance, variance)
    assert_allclose(shared.cp, (rss + 2 * d * variance) / 40)
    assert_allclose(shared.gcv, rss / 40 / (1 - d / 40) ** 2)
    deviance = 40 * np.log(2 * np.pi * variance) + rss / variance
    assert_allclose([shared.aic, shared.bic], [deviance + 2 * d, deviance + np.log(40) * d])
    assert shared.best("bic").df.item() == int(np.argmin(shared.bic))
    assert shared.best("adjusted_r2").df.item() == int(np.argmax(shared.adjusted_r2))
    assert list(shared.to_frame()) == ["size", "df", *NAMES]


def test_a_strong_signal_does_not_hide_the_noise():
    strong, weak = scored(*simulate(noise=1e-9)), scored(*simulate(noise=0.1))
    assert_allclose(strong.noise_variance, 1e-16 * weak.noise_variance, rtol=1e-4)
    assert_allclose(strong.cp[3:], 1e-16 * weak.cp[3:], rtol=1e-4)


def test_an_exact_fit_chooses_the_smallest_exact_model():
    result = scored(*simulate(noise=0))
    assert [result.best(name).df for name in NAMES] == [3] * 5


def test_a_constant_response_chooses_the_null_model():
    result = scored(simulate()[0], np.ones(40))
    assert [result.best(name).df for name in NAMES] == [0] * 5


def test_no_residual_degrees_of_freedom_asks_for_the_variance():
    X, y = simulate(WIDE)
    with pytest.raises(ValueError, match="Pass noise_variance"):
        scored(X, y)
    result = scored(X, y, noise_variance=1.0)
    assert np.isfinite(result.cp).all()
    assert result.gcv[-1] == np.inf


def test_weights_count_rows():
    X, y = simulate()
    weights = np.tile([2, 0, 1, 1], 10)
    repeated = scored(np.repeat(X, weights, 0), np.repeat(y, weights))
    weighted = jaxreg.criteria(repeated.path, X, y, weights=weights)
    for name in NAMES:
        assert_allclose(getattr(weighted, name), getattr(repeated, name), atol=1e-12)


def test_columns_are_matched_by_name():
    X, y = simulate()
    frame = pd.DataFrame(X, columns=list("abcdefgh"))
    path = jaxreg.forward_stepwise(frame, y)
    assert_allclose(jaxreg.criteria(path, frame.iloc[:, ::-1], y).cp, scored(X, y).cp)


def test_nan_never_wins_and_ties_go_to_the_simpler_model():
    result = scored(*simulate())
    cp = jax.numpy.array([np.nan, 1, 2, 1, 1, 3, 3, 3, np.nan])
    assert dataclasses.replace(result, cp=cp).best("cp").df == 1
    backwards = dataclasses.replace(result, cp=cp[::-1], path=result.path[::-1])
    assert backwards.best("cp").df == 1


def test_a_fit_of_another_loss_is_refused():
    X, y = simulate()

    def score(loss):
        return jax.eval_shape(lambda y: jaxreg.criteria(jaxreg.penalized(X, y, loss=loss), X, y), y)

    assert score("squared").cp.shape == (100,)
    with pytest.raises(ValueError, match=r"squared error.*cross_validate"):
        score("huber")
