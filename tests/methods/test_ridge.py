import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge, RidgeCV

import jaxreg
from tests.contract.harness import quick_jit
from tests.datasets import TALL, WIDE, load_arrays, simulate, standardized

LAMS = np.array([30.0, 0.01, 2.0])
FACTORS = np.array([0, 1, 2, 0.5, 0, 1e-3, 1e3, 1])
DIFFERENCES = np.diff(np.eye(8), 2, axis=0)


def direct(X, y, penalty, weights=None):
    """The intercept and coefficients from the normal equations, and the hat matrix's trace."""
    w = np.ones(len(X)) if weights is None else weights
    x_mean, y_mean = w @ X / w.sum(), w @ y / w.sum()
    gram = (X - x_mean).T * w @ (X - x_mean)
    coef = np.linalg.solve(gram + penalty, (X - x_mean).T * w @ y)
    return y_mean - x_mean @ coef, coef, np.trace(np.linalg.solve(gram + penalty, gram))


def refitted_error(X, y, penalty, weights):
    errors = []
    for i, share in enumerate(np.minimum(weights, 1)):
        intercept, coef, _ = direct(X, y, penalty, weights - share * (np.arange(len(X)) == i))
        errors.append((y[i] - intercept - X[i] @ coef) ** 2)
    return np.average(errors, weights=weights)


@pytest.mark.parametrize("name", ["diabetes", "prostate", "spam", "hitters", "mtcars"])
def test_matches_scikit_learn(name):
    X, y = load_arrays(name)
    path = jaxreg.ridge(X, y, LAMS, standardize=False)
    assert_allclose(path.coef, [Ridge(lam).fit(X, y).coef_ for lam in LAMS], rtol=1e-7)
    assert_allclose(path.rss, ((y[None] - path.predict(X)) ** 2).sum(1))


def test_unstandardised_columns_in_wild_units_keep_their_digits():
    X, y = simulate((60, 40))
    units = 10.0 ** np.random.default_rng(0).uniform(-8, 8, 40)
    lams = np.array([0, 1e-10, 1])
    path = jaxreg.ridge(X * units, y, lams, standardize=False)
    expected = [direct(X, y, np.diag(lam / units**2))[1] for lam in lams]
    assert_allclose(path.coef * units[None], expected, atol=1e-9)


@pytest.mark.parametrize("shape", [(2051, 70), (100, 1100)])
def test_the_routes_through_cross_products_hand_over_when_ill_conditioned(shape):
    X, y = simulate(shape, rho=0.2)
    close = X.copy()
    close[:, 1], close[1] = X[:, 0] + 1e-6 * X[:, 1], X[0] + 1e-6 * X[1]
    for design in X, close:
        A, b, scale = standardized(design, y)
        assert_allclose(
            jaxreg.ridge(design, y, 0.0).coef * scale,
            np.linalg.pinv(A, 1e-11) @ b,
            rtol=1e-6 if design is close else 1e-9,
            atol=1e-3 if design is close else 1e-12,
        )


def test_a_factor_for_each_column_and_each_output():
    X, y = simulate()
    Y, outputs = np.c_[y, X[:, 0] * y], np.array([1.0, 7.0])
    factors = np.where(np.arange(8) == 3, np.inf, FACTORS)
    path = jaxreg.ridge(X, Y, LAMS, penalty_factor=factors, output_factor=outputs)
    used = np.isfinite(factors)
    for fit, lam in zip(jax.tree.map(np.asarray, path), LAMS, strict=True):
        penalty = lam * np.diag((factors * X.var(0))[used])
        each = [direct(X[:, used], Y[:, k], outputs[k] * penalty) for k in range(2)]
        assert_allclose(fit.coef[used].T, [coef for _, coef, _ in each], rtol=1e-9)
        assert_allclose(fit.df, sum(df for *_, df in each))
        assert not fit.coef[3].any()


def test_a_singular_penalty_matrix_is_matched_by_name_and_skips_constant_columns():
    X, y = simulate()
    X[:, 2] = 4.0
    names, matrix = list("abcdefgh"), DIFFERENCES.T @ DIFFERENCES + np.diag(np.arange(8) == 0)
    labelled = pd.DataFrame(matrix, names, names).iloc[::-1, ::-1]
    frame = pd.DataFrame(X, columns=names)
    fit = jaxreg.ridge(frame, y, 9.0, penalty_matrix=labelled, standardize=False)
    used = np.arange(8) != 2
    _, coef, df = direct(X[:, used], y, 9 * matrix[used][:, used])
    assert_allclose(fit.coef, np.insert(coef, 2, 0), rtol=1e-9)
    assert_allclose(fit.df, df)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty_matrix": np.eye(7)}, r"shape \(8, 8\)"),
        ({"penalty_matrix": np.triu(np.ones((8, 8)))}, "symmetric"),
        ({"penalty_matrix": 1 - np.eye(8)}, "semidefinite"),
        ({"penalty_matrix": np.eye(8), "penalty_factor": FACTORS}, "not both"),
        ({"output_factor": [1.0, 2.0]}, "each of the 1 outputs"),
    ],
)
def test_bad_penalties_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jaxreg.ridge(*simulate(), 1.0, **options)


def test_by_df_meets_its_target_and_clips_at_both_ends():
    X, y = simulate()
    path = jaxreg.ridge_by_df(X, y, [0, 0.01, 5, 7.999, 11])
    assert_allclose(path.df, [0, 0.01, 5, 7.999, 8], rtol=1e-12)
    lams, coefs = np.asarray(path.details["lam"]), np.asarray(path.coef)
    assert lams[0] == np.inf
    assert not coefs[0].any()
    for lam, coef in zip(lams[1:], coefs[1:], strict=True):
        assert_allclose(coef, direct(X, y, lam * np.diag(X.var(0)))[1], rtol=1e-9)


def test_the_bound_form_is_ridge_on_the_boundary_and_least_squares_inside():
    X, y = simulate()
    fit = jaxreg.ridge_by_bound(X, y, [0.5, 1e3])
    lams, coefs = np.asarray(fit.details["lam"]), np.asarray(fit.coef)
    assert_allclose(((coefs[0] * X.std(0)) ** 2).sum(), 0.5, rtol=1e-12)
    assert lams[1] == 0
    assert_allclose(coefs, [direct(X, y, lam * np.diag(X.var(0)))[1] for lam in lams], rtol=1e-9)


@pytest.mark.parametrize("shape", [TALL, WIDE])
def test_leave_one_out_equals_refitting_without_one_copy(shape):
    X, y = simulate(shape)
    for weights in np.ones(len(X)), np.resize([1, 0, 3, 0.4], len(X)):
        penalty = np.diag(standardized(X, y, weights)[2] ** 2)
        expected = [refitted_error(X, y, lam * penalty, weights) for lam in LAMS]
        assert_allclose(jaxreg.ridge_loo(X, y, LAMS, weights=weights), expected, rtol=1e-8)


def test_leave_one_out_reaches_the_limit_of_interpolation():
    X, y = simulate(WIDE)
    Z, errors = X / X.std(0), []
    for keep in ~np.eye(len(X), dtype=bool):
        mean = Z[keep].mean(0)
        coef = np.linalg.pinv(Z[keep] - mean, 1e-11) @ y[keep]
        errors.append((y[~keep] - y[keep].mean() - (Z[~keep] - mean) @ coef) ** 2)
    found = jaxreg.ridge_loo(X, y, [0, 1e-20, 1e-11], weights=np.ones(len(X)))
    assert_allclose(found, np.mean(errors), rtol=1e-10)


def test_leave_one_out_in_blocks_matches_scikit_learn_for_each_output():
    X, y = simulate((2501, 5))
    Y = np.c_[y, y**2]
    expected = RidgeCV(LAMS, store_cv_results=True).fit(X, Y).cv_results_.mean(0).T
    assert_allclose(jaxreg.ridge_loo(X, Y, LAMS, standardize=False, per_output=True), expected)


def generalized(X, y, penalty, weights):
    intercept, coef, df = direct(X, y, penalty, weights)
    mean_square = np.average((y - intercept - X @ coef) ** 2, weights=weights)
    return mean_square / (1 - (df + 1) / weights.sum()) ** 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "reference", "shape"),
    [(jaxreg.ridge_loo, refitted_error, WIDE), (jaxreg.ridge_gcv, generalized, TALL)],
)
def test_the_errors_and_their_gradients_in_every_argument(function, reference, shape):
    X, y = simulate(shape)
    X[:, 1] = X[:, 2]
    point = [X, y, 2.0, np.resize([0.5, 2, 3], len(X)), np.resize(FACTORS[:7], shape[1])]

    def ours(X, y, lam, weights, factors):
        return function(X, y, lam, weights=weights, penalty_factor=factors)

    def expected(X, y, lam, weights, factors):
        variances = np.average((X - np.average(X, 0, weights)) ** 2, 0, weights)
        return reference(X, y, lam * np.diag(factors * variances), weights)

    value, gradients = quick_jit(jax.value_and_grad(ours, range(5)))(*point)
    assert_allclose(value, expected(*point), rtol=1e-9)
    for i, gradient in enumerate(gradients):
        # A complex step differentiates the reference without cancellation.
        step = np.random.default_rng(i).normal(size=gradient.shape)
        moved = expected(*point[:i], point[i] + 1e-20j * step, *point[i + 1 :])
        assert_allclose(np.vdot(gradient, step), moved.imag * 1e20, rtol=1e-8, atol=1e-12 * value)


@pytest.mark.slow
def test_mixed_second_derivatives_survive_a_loop():
    X, y = simulate()
    rng = np.random.default_rng(0)
    step, outputs = rng.normal(size=TALL), np.array([y, y**2])

    def total(point):
        def score(y):
            fit = jaxreg.ridge_by_df(X + point[0] * step, y, point[1], standardize=False)
            return (fit.coef**2).sum()

        return jax.lax.map(score, outputs).sum()

    second = quick_jit(lambda point: jax.jvp(jax.grad(total), (point,), (np.ones(2),)))
    point = np.array([0.0, 4.0])
    difference = (second(point + 1e-5)[0] - second(point - 1e-5)[0]) / 2e-5
    assert_allclose(second(point)[1], difference, rtol=1e-6)


def test_sampling_bias_and_covariance_are_the_closed_forms():
    X, _ = simulate()
    coef, centred = np.linspace(-1, 2, 8), X - X.mean(0)
    result = jaxreg.ridge_sampling(X, coef, LAMS, noise_variance=3.0)
    penalties = LAMS[:, None, None] * np.diag(X.var(0))
    smoothers = np.linalg.inv(centred.T @ centred + penalties) @ centred.T
    bias, covariance = smoothers @ X @ coef - coef, 3 * smoothers @ smoothers.mT
    assert_allclose(result.bias, bias, atol=1e-12)
    assert_allclose(result.covariance, covariance, atol=1e-12)
    assert_allclose(result.mse, (bias**2).sum(1) + np.trace(covariance, axis1=1, axis2=2))


def test_the_jacobian_in_y_alone_is_the_smoother():
    X, y = simulate()
    centred = X - X.mean(0)
    smoother = np.linalg.solve(centred.T @ centred + 2 * np.diag(X.var(0)), centred.T)
    for jacobian in jax.jacfwd, jax.jacrev:
        found = quick_jit(jacobian(lambda y: jaxreg.ridge(X, y, 2.0).coef))(y)
        assert_allclose(found, smoother, atol=1e-12)


@pytest.mark.slow
def test_one_ridge_on_much_data_keeps_its_digits_where_cross_products_lose_them():
    X, y = simulate((700, 130))
    twins = np.column_stack([X[:, 1] + X[:, 0] / 1e6, X[:, 1:]])
    for A, b in (X, y), (twins, y), (X, X.sum(1) + y / 1e6):
        fit, centred = jaxreg.ridge(A, b, 1e-9, standardize=False), A - A.mean(0)
        left, values, right = np.linalg.svd(centred, full_matrices=False)
        coef = (b @ left * values / (values**2 + 1e-9)) @ right
        assert_allclose(fit.coef, coef, atol=1e-8 * abs(coef).max())
        assert_allclose(fit.df, (values**2 / (values**2 + 1e-9)).sum(), rtol=1e-9)
        assert_allclose(fit.rss, ((b - b.mean() - centred @ coef) ** 2).sum(), rtol=1e-7)
