import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxreg
from jaxreg import Status, cross_validate, tune
from tests.datasets import load_arrays, simulate, standardized
from tests.selection.helpers import (
    LABELS,
    compilations,
    numpy_ridge,
    padded,
    pairs_of,
    plain_loop,
    small_ridge,
)

X, y = simulate(seed=6, noise=2)
DIABETES = 442, 10
FINE = np.geomspace(0.1, 1e3, 2000)


def ridge_tuned(init=None, X=X, y=y, method=small_ridge, **options):
    return tune(method, X, y, {"lam": 1.0} if init is None else init, folds=LABELS, **options)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["diabetes", "prostate", "simulated"])
@pytest.mark.slow
def test_ends_within_a_thousandth_of_a_fine_grid_from_any_start(name):
    X, y, w = padded(
        *(simulate(noise=3, rho=0.9) if name == "simulated" else load_arrays(name)), DIABETES
    )
    lams, ratios = y[w > 0].std() * np.geomspace(10, 1e-5, 400), np.linspace(0, 1, 21)
    grid = cross_validate(
        jaxreg.elastic_net, X, y, lams, folds=5, weights=w, over={"l1_ratio": ratios}
    )
    for lam, ratio in (1e-9, 0.0), (1e9, 0.5):
        one = tune(jaxreg.lasso, X, y, {"lam": lam}, weights=w)
        both = tune(jaxreg.elastic_net, X, y, {"lam": lam, "l1_ratio": ratio}, weights=w)
        assert one.converged & both.converged
        assert one.loss <= 1.001 * grid.mean[-1].min()
        assert both.loss <= 1.001 * grid.mean.min()
        assert 0 <= both.params["l1_ratio"] <= 1


def test_the_result_is_the_best_point_seen_and_reads_well():
    result = ridge_tuned({"lam": 1e9})
    lam = float(result.params["lam"])
    errors = plain_loop(numpy_ridge, X, y, [1e9, lam, lam * 1.02, lam / 1.02], pairs_of(LABELS))[1]
    assert_allclose([result.history[0], result.loss], errors[:2], rtol=1e-9)
    assert errors.argmin() == 1
    assert result.loss == result.history.min() == result.history[-1]
    assert_allclose(result.param_history["lam"][0], 1e9)
    assert_allclose(result.fit.predict(X), numpy_ridge(X, y, lam)(X))
    assert "ridge tuned by 4-fold cross-validation" in repr(result)
    assert list(result.to_frame().columns) == ["start", "tuned"]


def test_new_values_do_not_recompile_and_the_choice_follows_the_units():
    first = ridge_tuned()
    with compilations() as seen:
        scaled = ridge_tuned({"lam": 0}, X * 1e-8, y * 1e8, rtol=2e-4)
    assert not seen
    assert_allclose(scaled.params["lam"], first.params["lam"], rtol=1e-3)


def hat_matrices():
    A = standardized(X, y)[0]
    return (
        np.array([A @ np.linalg.solve(A.T @ A + lam / 40 * np.eye(8), A.T) for lam in FINE])
        + 1 / 40
    )


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["loo", "gcv", "sure"])
def test_criteria_reach_their_closed_forms(criterion):
    hats = hat_matrices()
    residuals, leverages = y - hats @ y, np.diagonal(hats, axis1=1, axis2=2)
    sigma2 = np.sum((y - numpy_ridge(X, y, 0)(X)) ** 2) / (40 - 9)
    expected = {
        "loo": np.mean((residuals / (1 - leverages)) ** 2, 1),
        "gcv": np.mean(residuals**2, 1) / (1 - leverages.mean(1)) ** 2,
        "sure": np.mean(residuals**2, 1) + 2 * sigma2 * leverages.mean(1),
    }[criterion]
    assert_allclose(
        ridge_tuned(method=jaxreg.ridge, criterion=criterion).loss, expected.min(), rtol=1e-5
    )


@pytest.mark.slow
def test_a_validation_set_is_matched_by_name_and_takes_any_optimizer():
    frame = pd.DataFrame(X, columns=list("abcdefgh"))
    rows = frame.iloc[:12, ::-1], (y[:12] + y.mean()) / 2, np.arange(12)
    result = ridge_tuned(X=frame, validation=rows, optimizer=optax.adam(0.05))
    errors = [(numpy_ridge(X, y, lam)(X[:12]) - rows[1]) ** 2 @ rows[2] / 66 for lam in FINE]
    assert_allclose(result.loss, min(errors), rtol=1e-5)
    assert result.fit.names == tuple(frame.columns)


NULL = functools.cache(lambda: small_ridge(X, y, 1.0))


def echo(X, y, strength, weights, shift=0.0, share=0.5):
    """A method without a path, whose coefficients are its arguments."""
    return dataclasses.replace(NULL(), coef=jnp.stack([strength, shift, share]))


def distance(fit):
    strength, shift, share = fit.coef
    # NaN on one side, a kink at the minimum, and a minimum on a bound.
    return (
        1 + jnp.sqrt(300 - strength) * 0 + jnp.log(strength / 250) ** 2 + abs(shift - 2) - share / 2
    )


@pytest.mark.slow
def test_a_users_method_criterion_and_bounds():
    NULL()
    init = {"strength": 1e9, "shift": -1.0, "share": 0.5}
    options = {"criterion": distance, "bounds": {"share": (0, 0.8)}}
    result = tune(echo, X, y, init, **options)
    assert result.converged
    assert_allclose([result.params[name] for name in init], [250, 2, 0.8], rtol=1e-2)
    with pytest.warns(jaxreg.ConvergenceWarning, match="still improving after 2 steps"):
        assert not tune(echo, X, y, init, max_steps=2, **options).converged


def test_a_flat_criterion_is_not_called_an_optimum():
    with pytest.warns(jaxreg.ConvergenceWarning, match="the same for every value of lam"):
        assert not ridge_tuned(y=np.ones(40)).converged


@pytest.mark.slow
def test_recovers_with_duplicate_active_columns():
    X, y, w = padded(*simulate(), DIABETES)
    plain = tune(jaxreg.lasso, X, y, {"lam": 1e3}, weights=w)
    X[:, 8], X[:, 9] = X[:, 0], -X[:, 1]
    doubled = tune(jaxreg.lasso, X, y, {"lam": 1e3}, weights=w)
    assert doubled.converged
    assert_allclose(doubled.loss, plain.loss, rtol=1e-4)


@pytest.mark.parametrize("name", ["ridge", pytest.param("group_lasso", marks=pytest.mark.thorough)])
@pytest.mark.slow
def test_a_penalty_for_each_group_beats_one_for_all_on_fresh_data(name):
    rng = np.random.default_rng(0)
    groups = np.repeat(list("abcdefghijklmnopqrst"), 4)
    coef = rng.normal(size=80) * np.where(np.arange(80) < 16, 2, 0.05)
    X = rng.normal(size=(160, 80))
    y = X @ coef + 2 * rng.normal(size=160)
    method = small_ridge if name == "ridge" else jaxreg.group_lasso
    options = {"groups": groups} if name == "group_lasso" else {}
    each = tune(method, X, y, {"lam": 1.0, "penalty_factor": np.ones(20)}, groups=groups)
    path = method(X, y, **options)

    # With independent unit columns, the error on fresh rows is known exactly.
    def risk(fit):
        return 4 + ((np.asarray(fit.coef) - coef) ** 2).sum(-1) + fit.intercept**2

    assert risk(each.fit) < risk(path).min()
    assert each.params["penalty_factor"].shape == (20,)


@pytest.mark.slow
def test_column_factors_of_zero_and_infinity_stay_and_a_huge_lam_is_undone():
    factors = np.array([0, 1, 1, 1, 1, 1, 1, np.inf])
    result = ridge_tuned(
        {"penalty_factor": factors}, method=jaxreg.ridge, lam=1e10, criterion="gcv"
    )
    assert_array_equal(result.params["penalty_factor"][::7], [0, np.inf])
    assert result.loss < jaxreg.ridge_gcv(X[:, :7], y, FINE).min()


@pytest.mark.slow
def test_can_be_vmapped_in_float32_and_flags_only_the_bad_problem():
    ys = np.stack([y, y * np.nan]).astype(np.float32)
    results = jax.jit(jax.vmap(lambda y: ridge_tuned(X=X.astype(np.float32), y=y)))(ys)
    assert_array_equal(results.status, [Status.SOLVED, Status.INVALID])
    assert results.params["lam"].dtype == results.loss.dtype == np.float32
    assert_allclose(results.loss[0], ridge_tuned().loss, rtol=1e-4)
    assert np.isnan(results.fit.coef[1]).all()
    assert "2 problems, 1 unsolved" in repr(results)


def test_has_no_derivative():
    with pytest.raises(NotImplementedError, match="tune has no derivative"):
        jax.grad(lambda y: ridge_tuned(y=y).loss)(y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"init": 0.1}, "init must be a dict"),
        ({"init": {"lam": -1.0}}, r"init\['lam'\] must be"),
        ({"init": {"lamda": 1.0}}, "lamda"),
        ({"init": {"lam": np.ones(8)}}, "tune penalty_factor"),
        ({"init": {"size": 3}}, "cross_validate"),
        ({"init": {"penalty_factor": np.ones(8)}, "groups": [0, 1] * 4}, "each of the 2 groups"),
        ({"lam": 1.0}, "both in init"),
        ({"criterion": "aic"}, "criterion must be one of"),
        ({"criterion": lambda fit: fit.coef}, "one number"),
        ({"criterion": "sure", "weights": 1.0 * (np.arange(40) < 9)}, "Pass noise_variance"),
        ({"validation": (X[:, 1:], y)}, "In validation: .*8 columns"),
        ({"bounds": {"lam": (2, 1)}}, "no valid values"),
        ({"optimizer": "adam"}, "optax"),
        ({"y": np.where(np.arange(40) == 3, np.nan, y)}, "y has NaN .* row 3"),
    ],
)
def test_bad_input_is_explained(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ridge_tuned(**options)
