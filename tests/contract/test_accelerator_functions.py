"""The numerical functions that are not methods lower for CUDA and TPU too."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxreg
from jaxreg import studies
from tests.contract.lowering import assert_lowers_for_accelerators
from tests.contract.test_contract import public_methods
from tests.datasets import simulate

LAMS = np.array([10, 1, 0.1], np.float32)


def key_from(y):
    """A key that depends on the data, so that it is batched with it."""
    return jax.random.key(jnp.argmax(y))


def inference(X, y):
    result = jaxreg.ols_inference(X, y, robust="HC3")
    return result, result.confidence_interval(), result.band(X), result.f_test([0, 1])


def posterior(X, y):
    result = jaxreg.bayesian_regression(X, y, prior_variance=1.0, noise_variance=1.0)
    return result.mean, result.log_evidence, result.sd, result.predictive(X)


def noisy_fit(X, y):
    return lambda key: {"rss": jaxreg.ridge(X, y + jax.random.normal(key, y.shape), LAMS).rss}


def diagnostic(name):
    return lambda X, y: (
        getattr(studies, name)(jaxreg.ridge, X, y[:8], LAMS, key=key_from(y), replicates=4).mean
    )


DIFFERENTIABLE = {
    "ridge_loo": lambda X, y: jaxreg.ridge_loo(X, y, LAMS),
    "ridge_gcv": lambda X, y: jaxreg.ridge_gcv(X, y, LAMS),
    "cross_validate": lambda X, y: jaxreg.cross_validate(jaxreg.lasso, X, y, LAMS, folds=4).mean,
    "leave_one_out": lambda X, y: jaxreg.leave_one_out(jaxreg.lasso, X, y, LAMS).mean,
    "bayesian_regression": posterior,
    "replicate": lambda X, y: jaxreg.replicate(noisy_fit(X, y), key_from(y), 4),
    "criteria": lambda X, y: jaxreg.criteria(jaxreg.ridge(X, y, LAMS), X, y).cp,
    "squared_error": lambda X, y: studies.squared_error(jaxreg.ridge(X, y, LAMS), y[:8]),
    "predict": lambda X, y: jaxreg.ridge(X, y, LAMS).predict(X),
}


def hazard(X, y):
    times = np.column_stack([np.arange(len(y)) // 2, np.arange(len(y)) % 3 > 0]).astype(np.float32)
    fit = jaxreg.lasso(X, times, 0.1, loss="cox", ties="breslow")
    return jaxreg.baseline_hazard(fit, X, times).survival(X)


OTHERS = {
    "tune": lambda X, y: jaxreg.tune(jaxreg.ridge, X, y, {"lam": 1.0}),
    "compress": jaxreg.compress,
    "ols_inference": inference,
    "nodewise_lasso": lambda X, y: jaxreg.nodewise_lasso(X),
    "debiased_lasso": lambda X, y: jaxreg.debiased_lasso(X, y).confidence_interval(),
    "selective_inference": lambda X, y: jaxreg.selective_inference(
        X[:8], y[:8], 0.1
    ).confidence_interval(),
    "stability_selection": lambda X, y: jaxreg.stability_selection(
        jaxreg.lasso, X, y, LAMS, key=key_from(y), replicates=4
    ),
    "baseline_hazard": hazard,
    "ridge_sampling": lambda X, y: jaxreg.ridge_sampling(X, y[:8], LAMS),
    "canonical_correlation": lambda X, y: jaxreg.canonical_correlation(X[:, :5], X[:, 5:]),
    "orthogonalize": lambda X, y: jaxreg.orthogonalize(X),
    "optimality": lambda X, y: jaxreg.optimality(jaxreg.ridge(X, y, LAMS), X, y),
    "simulate": lambda X, y: studies.simulate(key_from(y), 40, 8, correlation=y[0], snr=3.0),
    "covariance": lambda X, y: studies.covariance(8, y[0], "autoregressive"),
    "run": lambda X, y: studies.run(noisy_fit(X, y), key_from(y), 4).mean,
    "figure_3_6": lambda X, y: studies.figure_3_6(key_from(y), 2).mean,
    "figure_3_16": lambda X, y: studies.figure_3_16(key_from(y), 2).mean,
    "irrepresentable": lambda X, y: studies.irrepresentable(X, jnp.maximum(y[:8], 0)),
    "bootstrap": lambda X, y: studies.bootstrap(
        jaxreg.ridge, X, y, LAMS, key=key_from(y), replicates=4
    ),
    **{
        name: diagnostic(name)
        for name in ("degrees_of_freedom", "bias_variance", "support_recovery")
    },
}
# The comparisons loop over settings on the host, and their programs are those of `replicate`.
NOT_NUMERICAL = {"compare", "design", "dummies", "enable_cache", "selection_study", "strategy"}


def test_every_public_function_is_lowered():
    functions = {
        name
        for module in (jaxreg, studies)
        for name, _ in inspect.getmembers(module, inspect.isfunction)
        if not name.startswith("_")
    }
    assert functions - public_methods() - NOT_NUMERICAL <= {*DIFFERENTIABLE, *OTHERS}


@pytest.mark.slow
@pytest.mark.xdist_group("lowering")
@pytest.mark.parametrize("name", [*DIFFERENTIABLE, *OTHERS])
def test_a_function_lowers_with_its_vmap_and_gradient(name):
    function = (DIFFERENTIABLE | OTHERS)[name]

    def total(X, y):
        return sum(leaf.sum() for leaf in jax.tree.leaves(function(X, y)))

    program = jax.value_and_grad(total, (0, 1)) if name in DIFFERENTIABLE else function
    batch = [np.stack([array, array]).astype(np.float32) for array in simulate()]
    with jax.enable_x64(False):
        assert_lowers_for_accelerators(jax.vmap(program), *batch)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x @ x, "reduced precision"),
        (lambda x: jax.pure_callback(np.sin, x, x), "callback"),
    ],
)
def test_the_check_itself_can_fail(function, message):
    with pytest.raises((AssertionError, ValueError, NotImplementedError), match=message):
        assert_lowers_for_accelerators(function, np.eye(2, dtype=np.float32))
