"""A design and a loss that are written outside the package go through the one driver."""

import functools
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxreg
from tests.contract.harness import quick_jit
from tests.datasets import simulate
from tests.losses.cases import RESPONSES
from tests.losses.cases import X as CLASS_X

LAMS = np.array([0.3, 0.1, 0.02])


class Steps(jaxreg.Design):
    """Column j is `height` from row 2·j on. No matrix is ever held."""

    height: jax.Array
    shape = (48, 24)

    def times(self, coef):
        return self.height * jnp.repeat(jnp.cumsum(coef), 2)

    def transpose_times(self, values):
        return self.height * jnp.cumsum(values.reshape(-1, 2).sum(1)[::-1])[::-1]


class Mismatched(Steps):
    def transpose_times(self, values):
        return values[::2]


class Softmax(jaxreg.Loss):
    couples_outputs = True

    def value(self, y, prediction):
        return -(y * jax.nn.log_softmax(prediction)).sum(1)

    def mean(self, prediction):
        return jax.nn.softmax(prediction)


STEPS = 2.0 * (np.arange(48)[:, None] >= 2 * np.arange(24))
SIGNAL = STEPS[:, 8] - STEPS[:, 17] + np.random.default_rng(0).normal(size=48) / 2


@pytest.mark.parametrize(
    "method",
    [
        jaxreg.lasso,
        pytest.param(jaxreg.elastic_net, marks=pytest.mark.slow),
        pytest.param(functools.partial(jaxreg.lasso, loss="huber"), marks=pytest.mark.slow),
    ],
)
def test_a_matrix_free_design_gives_the_dense_fit(method):
    weights, design = np.resize([1.0, 2, 0.5], 48), Steps(jnp.asarray(2.0))
    fit, dense = (method(X, SIGNAL, LAMS, weights=weights) for X in (design, STEPS))
    assert_allclose(fit.coef, dense.coef, atol=1e-8)
    assert_allclose(fit.predict(design), dense.predict(STEPS), atol=1e-8)
    assert jaxreg.optimality(fit, design, SIGNAL, weights=weights).max() < 1e-7


@pytest.mark.slow
def test_it_cross_validates_and_is_differentiated_in_its_own_field():
    design = Steps(jnp.asarray(2.0))
    curves = [jaxreg.cross_validate(jaxreg.lasso, X, SIGNAL, LAMS).mean for X in (design, STEPS)]
    assert_allclose(*curves, rtol=1e-7)
    # Standardising makes each coefficient inversely proportional to the height.
    slope = quick_jit(jax.jacobian(lambda X: jaxreg.lasso(X, SIGNAL, 0.1).coef))(design)
    assert_allclose(slope.height, -jaxreg.lasso(STEPS, SIGNAL, 0.1).coef / 2, atol=1e-8)


def test_a_design_whose_products_disagree_is_refused():
    with pytest.raises(ValueError, match="do not describe one matrix"):
        jaxreg.lasso(Mismatched(jnp.asarray(2.0)), SIGNAL, LAMS)


@pytest.mark.slow
def test_a_softmax_loss_gives_the_multinomial_fit():
    y, lams = RESPONSES["multinomial"], LAMS / 3
    own, named = (jaxreg.lasso(CLASS_X, y, lams, loss=loss) for loss in (Softmax(), "multinomial"))
    assert own.coef.shape == (3, 6, 4)
    assert_allclose(*(fit.predict(CLASS_X, kind="response") for fit in (own, named)), atol=1e-7)
    assert jaxreg.optimality(own, CLASS_X, y).max() < 1e-7


def test_the_lasso_is_the_same_program_by_either_name_and_knows_its_parts():
    X, y = simulate()
    named, general = (
        jax.jit(lambda X, y, method=method: method(X, y).coef).lower(X, y).as_text()
        for method in (jaxreg.lasso, functools.partial(jaxreg.penalized, penalty="lasso"))
    )
    assert named == general
    fit = jaxreg.elastic_net(X, y, LAMS, l1_ratio=0.3)
    assert fit[1].penalty.l1_ratio == 0.3
    assert jaxreg.optimality(fit, X, y).max() < 1e-8


@pytest.fixture
def frozen_heap():
    """The leak checker collects garbage after every trace, which is slow in a large process."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.mark.slow
@pytest.mark.usefixtures("frozen_heap")
@pytest.mark.parametrize("name", ["ols", "ridge", "lasso", "pls"])
def test_a_valid_fit_and_its_gradient_pass_jaxs_own_checks(name):
    (X, y), method = simulate(), getattr(jaxreg, name)
    third = {"ols": (), "pls": (2,)}.get(name, (0.1,))
    with jax.debug_nans(True), jax.checking_leaks():
        assert method(X, y, *third).converged
        slope = jax.grad(lambda y: method(X, y, *third).coef.sum())(y)
    assert np.abs(slope).max() > 0
