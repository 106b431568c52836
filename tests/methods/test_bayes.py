import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxreg
from tests.contract.harness import quick_jit
from tests.datasets import WIDE, simulate


def test_the_posterior_with_a_correlated_prior_is_the_closed_form():
    X, y = simulate()
    X[:, 3], X[:, 4] = 2.0, X[:, 0]
    prior, centre, w = 0.5 * np.eye(8) + 0.3, np.linspace(-1, 1, 8), np.resize([1, 0, 3], 40)
    options = {"prior_mean": centre, "noise_variance": 2.0, "weights": w}
    ours = jaxreg.bayesian_regression(X, y, prior_variance=prior, **options)
    design, precision = np.c_[np.ones(40), X], np.pad(np.linalg.inv(prior), (1, 0))
    covariance = np.linalg.inv(design.T * w @ design / 2 + precision)
    mean = covariance @ (design.T * w @ y / 2 + precision[:, 1:] @ centre)
    assert_allclose(ours.mean, mean, rtol=1e-9)
    assert_allclose(ours.covariance, covariance, atol=1e-11)
    new = np.c_[np.ones(3), X[:3] + 1]
    variance = (new @ covariance * new).sum(1)
    assert_allclose(ours.predictive(new[:, 1:]), [new @ mean, (variance + 2) ** 0.5, variance**0.5])
    # Bayes' rule at the mean: evidence = likelihood × prior / posterior.
    evidence = w @ stats.norm.logpdf(y, design @ mean, 2**0.5)
    evidence += stats.multivariate_normal.logpdf(mean[1:], centre, prior)
    evidence -= stats.multivariate_normal.logpdf(mean, mean, covariance)
    assert_allclose(ours.log_evidence, evidence)
    assert "log evidence" in repr(ours)

    vague = jaxreg.bayesian_regression(X, y, prior_variance=1e14 * np.eye(8), **options)
    assert_allclose(vague.covariance.diagonal()[np.array([1, 4, 5])], [5e13, 1e14, 5e13])
    with pytest.raises(ValueError, match="positive definite"):
        jaxreg.bayesian_regression(X, y, prior_variance=np.ones((8, 8)), **options)


@pytest.mark.slow
def test_the_evidence_and_its_gradient_on_wide_data():
    X, y = simulate(WIDE)
    point = np.linspace(0.1, 1, 49)

    def ours(variances):
        options = {"prior_variance": variances[1:], "noise_variance": variances[0]}
        return jaxreg.bayesian_regression(X, y, intercept=False, **options).log_evidence

    marginal = X * point[1:] @ X.T + point[0] * np.eye(20)
    inverse = np.linalg.inv(marginal)
    slope = (np.outer(inverse @ y, inverse @ y) - inverse) / 2
    value, gradient = quick_jit(jax.value_and_grad(ours))(point)
    assert_allclose(value, stats.multivariate_normal.logpdf(y, cov=marginal))
    assert_allclose(gradient, [np.trace(slope), *(X * (slope @ X)).sum(0)])


@pytest.mark.parametrize("name", ["prior_variance", "noise_variance"])
def test_variances_must_be_positive(name):
    with pytest.raises(ValueError, match=name):
        jaxreg.bayesian_regression(
            *simulate(), **{"prior_variance": 1, "noise_variance": 1, name: 0}
        )
