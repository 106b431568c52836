import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxreg
from jaxreg import Status
from jaxreg.core import Solution
from jaxreg.core.method import Method
from jaxreg.inputs.arguments import LAM
from jaxreg.inputs.arrays import Summarised
from tests.core.toy import toy
from tests.datasets import simulate, standardized

X, y = simulate()
WEIGHTS = np.arange(len(X)) % 4 * 1.0
BOTH_FORMS = pytest.mark.parametrize("gram", [False, True], ids=["rows", "gram"])


def exact(X, y, lam, weights=None, **flags):
    A, b, scale = standardized(X, y, weights, **flags)
    return np.linalg.solve(A.T @ A + lam * np.eye(len(scale)), A.T @ b) / scale


def single(*arrays):
    return [np.asarray(array, np.float32) for array in arrays]


@BOTH_FORMS
@pytest.mark.parametrize(("intercept", "standardize"), [(True, True), (False, True), (True, False)])
def test_centring_scaling_and_weights_are_undone(gram, intercept, standardize):
    flags = {"intercept": intercept, "standardize": standardize}
    fit = toy(X, y, 0.1, weights=WEIGHTS, gram=gram, **flags)
    coef = exact(X, y, 0.1, WEIGHTS, **flags)
    constant = np.average(y - X @ coef, weights=WEIGHTS) if intercept else 0
    assert_allclose(fit.coef, coef, rtol=1e-11)
    assert_allclose(fit.intercept, constant, rtol=1e-11)
    assert_allclose(fit.rss, WEIGHTS @ (y - constant - X @ coef) ** 2, rtol=1e-11)


@BOTH_FORMS
def test_half_a_million_float32_rows_keep_float32_accuracy(gram):
    X, y = simulate((500_000, 4))
    X, y, weights = single(X + 1000, y + 1000, np.random.default_rng(0).uniform(size=len(y)))
    fit = toy(X, y, 0.1, weights=weights, gram=gram)
    coef = exact(X.astype(float), y.astype(float), 0.1, weights)
    assert_allclose(fit.coef, coef, atol=2e-6 * np.abs(coef).max())
    residual = y - X @ coef
    residual -= np.average(residual, weights=weights)
    assert_allclose(fit.rss, weights @ residual**2, rtol=1e-5)


def test_blocks_of_rows_without_weight_are_left_out():
    X, y = simulate((500_000, 4))
    weights = np.arange(len(y)) >= 400_000
    coef = exact(X, y, 0.1, weights)
    X[~weights] *= 1e30
    X, y, weights = single(X, y, weights)
    fit = toy(X, y, 0.1, weights=weights, gram=True)
    assert_allclose(fit.coef, coef, atol=1e-5 * np.abs(coef).max())


@BOTH_FORMS
@pytest.mark.parametrize(("unit", "verb"), [(1e-25, "underflow"), (1e25, "overflow")])
def test_squares_beyond_the_range_of_float32_are_refused(gram, unit, verb):
    with pytest.raises(ValueError, match=f"X column 2 .* {verb} in float32. Rescale"):
        toy(*single(X * np.where(np.arange(8) == 2, unit, 1), y), 0.1, gram=gram)
    with pytest.raises(ValueError, match=f"y varies .* {verb}"):
        toy(*single(X, y * unit), 0.1, gram=gram)


@BOTH_FORMS
@pytest.mark.parametrize("unit", [1e-14, 1e17])
def test_float32_takes_units_near_the_ends_of_its_range(gram, unit):
    fit = toy(*single(X * unit, y * unit), 0.1, gram=gram)
    assert_allclose(fit.coef, exact(X, y, 0.1), atol=1e-5)


def test_a_method_explains_its_own_invalid_input():
    with pytest.raises(ValueError, match=r"toy cannot fit this data. It was told not to"):
        toy(X, y, 0.1, valid=False)


def test_an_unfinished_solve_warns_at_the_callers_line():
    with pytest.warns(jaxreg.ConvergenceWarning, match="1 of 1 models") as caught:
        fit = toy(X, y, 0.1, solved=False)
    assert caught[0].filename == toy.__code__.co_filename
    assert fit.status == Status.MAX_ITER
    assert not fit.converged


def test_a_concrete_argument_is_checked_beside_a_traced_one():
    with pytest.raises(ValueError, match="lam must be"):
        jax.eval_shape(lambda X: toy(X, y, -1.0), X)


def test_an_invalid_problem_has_no_finite_derivative():
    gradient = jax.jit(jax.grad(lambda lam: toy(X, y, lam).coef.sum()))
    assert np.isfinite(gradient(0.1))
    assert np.isnan(gradient(-0.1))


def test_a_method_without_a_derivative_says_so():
    method = Method(
        "plain", LAM, lambda problem, path: Solution(path[:, None] * problem.xy[None], 0)
    )
    with pytest.raises(NotImplementedError, match="plain has no derivative"):
        jax.eval_shape(jax.grad(lambda lam: method(X, y, lam).rss), 0.1)


def test_values_for_each_column_are_matched_by_name():
    frame = pd.DataFrame(X, columns=list("abcdefgh"))
    factor = pd.Series(np.arange(1.0, 9), index=frame.columns)
    expected = toy(X, y, 0.1, factor=factor.to_numpy()).coef
    for keyed in factor[::-1], factor[::-1].to_dict():
        assert_allclose(toy(frame, y, 0.1, factor=keyed).coef, expected)
    assert_allclose(toy(Summarised(X, names=tuple(frame)), y, 0.1, factor=keyed).coef, expected)
    with pytest.raises(ValueError, match=r"differ in \['a'\]"):
        toy(frame, y, 0.1, factor=factor[1:])
    with pytest.raises(ValueError, match=r"-1.0 for column 'c'"):
        toy(frame, y, 0.1, factor=factor.where(factor != 3, -1))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"lam": np.ones((2, 2))}, ValueError, "lam must be a scalar or a non-empty vector"),
        ({"lam": []}, ValueError, "non-empty"),
        ({"lam": "0.1"}, TypeError, "lam must hold real numbers"),
        ({"factor": np.ones(3)}, ValueError, "each of the 8 columns"),
        ({"intercept": "False"}, TypeError, "intercept must be True or False"),
    ],
)
def test_wrong_options_raise(options, error, message):
    with pytest.raises(error, match=message):
        toy(X, y, **options)


@BOTH_FORMS
def test_a_gram_matrix_that_cannot_fit_is_refused(gram):
    with pytest.raises(ValueError, match=r"500,000 columns .* 2,000 GB .* limit is 30,000"):
        toy(np.zeros((2, 500_000)), np.zeros(2), 0.1, gram=gram)


def test_a_result_that_cannot_fit_is_refused():
    with pytest.raises(ValueError, match=r"1,000,000 x 10,000 .* Fit fewer models"):
        toy(np.zeros((2, 10_000)), np.zeros(2), jnp.ones(1_000_000))


def test_importing_changes_no_flag_starts_no_backend_and_loads_no_extra():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxreg
assert {name: jax.config.values[name] for name in before} == before
jax.config.update("jax_num_cpu_devices", 3)  # raises once a backend has started
assert not {"pandas", "polars", "sklearn", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_fit_to_constant_y_has_its_derivative_in_y():
    X, y = simulate()
    slope = jax.jit(jax.jacfwd(lambda y: jaxreg.ridge(X, y, 1.0).coef))
    # Ridge is linear in y, so its derivative is the same everywhere.
    np.testing.assert_allclose(slope(np.ones_like(y)), slope(y), atol=1e-12)
    np.testing.assert_allclose(slope(np.ones_like(y)) @ y, jaxreg.ridge(X, y, 1.0).coef)
