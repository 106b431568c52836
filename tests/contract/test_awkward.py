"""Awkward data in every method.

Each `run` asserts by itself that the fit is solved and finite, that its RSS and intercept belong to
its coefficients, and that it equals the eager float64 fit.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import hadamard

import jaxreg
from tests.contract.harness import as_path, on_grid, runner
from tests.datasets import TALL

when = pytest.mark.when


def tall(mode):
    return mode.shape == TALL


def dependent_columns(case):
    X = case.X
    return case.with_columns({3: X[:, 0], 4: -X[:, 1], 6: X[:, 0] + X[:, 2]})


def full_set_of_dummies(case):
    level = np.argsort(np.argsort(case.X[:, 0])) * 3 // len(case.X)
    return case.with_columns({j: level == j for j in range(3)})


def rank_two(case):
    mixing = np.random.default_rng(0).integers(-8, 9, (2, case.X.shape[1]))
    return case._replace(X=case.X[:, :2] @ mixing)


def orthonormal(case, effects=(2, -1.5, 1, 0.75, -0.5, 0.25, 0.125, 0.0625)):
    """Columns of ±1 on 32 rows, whose correlations with y are exactly `effects`."""
    basis = np.resize(hadamard(32), (TALL[0], 32)).astype(float)
    y = basis[:, 1:9] @ effects + basis[:, 9]
    if case.y.ndim == 2:
        y = np.column_stack([y, basis[:, 1] + basis[:, 10], basis[:, 2] / 2 + basis[:, 11]])
    return case._replace(X=basis[:, 1:9], y=y, weights=1.0 * (np.arange(TALL[0]) < 32))


def exact_ties(case):
    return orthonormal(case, effects=(2, -2, 2, 1, 1, -1, 0, 0))


def binary(case):
    return case._replace(X=1.0 * (np.median(case.X, axis=0) < case.X), y=np.round(case.y))


def constant_y(case):
    return case._replace(y=np.full_like(case.y, 3.7))


def exactly_fitted(case):
    mixing = np.array([[2, 1, 0], [-1.5, 1, 1], [1, 0, 3]])
    y = 1 + case.X[:, :3] @ mixing
    return case._replace(y=y if case.y.ndim == 2 else y[:, 0])


def one_column(case):
    return case.with_columns(dict.fromkeys(range(1, case.X.shape[1]), 1.0))


def no_column(case):
    return case._replace(X=np.ones_like(case.X))


def first_rows(case, count):
    return case._replace(weights=1.0 * (np.arange(len(case.y)) < count))


def uneven_weights(case):
    return case._replace(weights=2.0 ** np.round(np.linspace(0, 20, len(case.y))))


DEGENERATE = [dependent_columns, full_set_of_dummies, rank_two, binary, one_column, no_column]


@pytest.mark.parametrize("kind", DEGENERATE)
def test_degenerate_columns_are_solved(run, kind):
    # A greedy or non-convex method may break the ties either way.
    run(kind(run.base), unique=run.has("convex") and run.has("squared"))


@when("param")
@pytest.mark.parametrize("kind", [*DEGENERATE, uneven_weights])
def test_the_default_path_finishes_on_degenerate_data(run_path, kind):
    fit = run_path(kind(run_path.base), unique=False)
    steps = np.diff(fit.param)
    assert (steps >= 0).all() or (steps <= 0).all()


@when(mode=tall)
def test_an_orthonormal_design_is_solved(run):
    run(orthonormal(run.base), unique=run.has("squared"))


@when("squared", mode=tall)
def test_exact_ties_are_broken_without_loss(run):
    case = exact_ties(run.base)
    fit = run(case, unique=run.has("convex"))
    reference = as_path(runner(run.entry, run.mode.reference).unchecked(case))
    assert_allclose(fit.rss, reference.rss, rtol=10 * run.mode.tolerance)


def test_a_constant_column_gets_zero_and_changes_nothing(run):
    rows = np.arange(len(run.base.y))
    case = run.base._replace(weights=rows % 4 / 4)
    expected = case.fitted(run(case.with_columns({1: 0})))
    tenth = np.asarray(0.1, run.mode.dtype)
    columns = {
        "constant": 3.7,
        "huge": 1e9,
        "constant where there is weight": np.where(case.weights > 0, 2.0, rows),
        "constant up to round-off": np.where(rows % 3, tenth, np.nextafter(tenth, 1)),
    }
    for name, column in columns.items():
        # What is round-off in float32 is not in float64, so each is compared with its own kind.
        fit = run.sound(case.with_columns({1: column}))
        assert not fit.coef[:, 1].any(), name
        run.assert_same(case, fit, expected)


@when("squared", mode=lambda mode: mode == mode.reference and mode.shape == TALL)
def test_compressed_rows_give_the_same_fit(run):
    case = run.base._replace(weights=1.0 + np.arange(TALL[0]) % 3)
    parts = map(np.asarray, jaxreg.compress(case.X, case.y, case.weights))
    # Rows of weight 0 bring it back to the shape that is already compiled.
    X, y, weights = (np.pad(a, [(0, TALL[0] - len(a))] + [(0, 0)] * (a.ndim - 1)) for a in parts)
    fit = as_path(run.unchecked(case._replace(X=X, y=y, weights=weights)))
    expected = run(case)
    run.assert_same(case, fit, case.fitted(expected))
    assert_allclose(fit.rss, expected.rss, rtol=1e-6)


def assert_nothing_is_fitted(run):
    assert not run(constant_y(run.base)).coef.any()
    one_row = first_rows(run.base, 1)
    # A method that needs more rows than columns may refuse, but must not fit anything.
    try:
        fit = run.unchecked(one_row)
    except ValueError as error:
        fit, refusal = None, str(error)
    if fit is None:
        assert not run.has("wide")
        assert "rows" in refusal or "degrees of freedom" in refusal
    elif np.all(fit.status == jaxreg.Status.INVALID):
        assert not run.has("wide")
        assert np.isnan(fit.coef).all()
    else:
        assert not run.sound(one_row).coef.any()


@when("squared")
def test_a_constant_response_gets_zero_coefficients(run):
    assert_nothing_is_fitted(run)


@when("squared", "param")
def test_a_constant_response_has_a_finite_default_path(run_path):
    assert_nothing_is_fitted(run_path)


@when("squared")
def test_a_response_without_noise_is_solved(run):
    run(exactly_fitted(run.base))


@when("squared", "param")
def test_a_response_without_noise_has_a_default_path(run_path):
    run_path(exactly_fitted(run_path.base), unique=False)


@when("squared", "wide")
@pytest.mark.parametrize("count", [2, 5])
def test_very_few_rows_are_solved(run, count):
    case = first_rows(run.base, count)
    fit = run(case, unique=run.has("convex"))
    assert (fit.rss <= count * case.spread**2 * (1 + run.mode.tolerance)).all()


@when("squared", "wide", "param")
def test_two_rows_have_a_default_path(run_path):
    run_path(first_rows(run_path.base, 2), unique=False)


@when(unless=["unscaled"])
def test_predictions_follow_the_units_of_the_columns(run):
    expected = run.base.fitted(run(run.base))
    p = run.base.X.shape[1]
    for units in 1e-8, 1e8, np.resize([1e-10, 1e8, 1], p):
        case = run.base._replace(X=run.base.X * units)
        run.assert_same(case, run(case), expected)


@when("unscaled")
def test_columns_in_any_common_unit_are_solved_without_standardising(run):
    for unit in 1e-8, 1e8:
        params = run.base.params * unit if run.has("lam") else run.base.params
        run(run.base._replace(X=run.base.X * unit, params=params))


@when("squared")
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_predictions_follow_the_units_of_y(run, unit):
    def scaled(unit, power):
        params = run.base.params * unit**power if power else run.base.params
        return run.base._replace(y=run.base.y * unit, params=params)

    def follows(power):
        reference = runner(run.entry, run.mode.reference)
        fit, doubled = reference.unchecked(run.base), reference.unchecked(scaled(2, power))
        return np.allclose(2 * fit.coef, doubled.coef, atol=1e-5)

    # The parameter has the units of 1, y or y², unless the penalty mixes them like the elastic net.
    power = next(filter(follows, [1, 2] if run.has("lam") else [0, 1, 2]), None)
    case = scaled(unit, run.has("lam") if power is None else power)
    # Where the units change the penalty, a non-convex one may find another local minimum.
    fit = run(case, unique=power is not None or run.has("convex"))
    if power is None:
        assert run.has("mixed_units")
    else:
        run.assert_same(case, fit, unit * run.base.fitted(run(run.base)))


def test_an_offset_of_a_billion_changes_only_the_intercept(run):
    # Float32 holds numbers of this size in steps of 64.
    step = 1 if run.mode.dtype == "float64" else 64 * 256
    case = run.base.with_columns({0: run.base.X[:, 0] * step})
    shifted = case.with_columns({0: case.X[:, 0] + 1e9})
    run.assert_same(case, run(shifted), case.fitted(run(case)))


@when("squared", mode=lambda mode: mode.dtype == "float64")
def test_an_offset_in_y_changes_only_the_intercept(run):
    fit = run(run.base._replace(y=run.base.y + 1e9))
    run.assert_same(run.base, fit, run.base.fitted(run(run.base)))


def test_weights_over_six_orders_of_magnitude_are_solved(run):
    case = uneven_weights(run.base)
    stays_float32 = run.mode.dtype == "float32" and run.mode.transform != "eager"
    if run.has("needs_the_end") and not tall(run.mode) and stays_float32:
        # The end of this path, which sets the scale of s, is beyond float32.
        assert (run.unchecked(case).status == jaxreg.Status.MAX_ITER).all()
    else:
        run(case)


def test_an_extreme_value_in_a_row_without_weight_moves_nothing(run):
    case = run.base._replace(weights=1.0 * (np.arange(len(run.base.y)) >= 3))
    X, y = case.X.copy(), case.y.copy()
    X[0], X[1, 2], y[2] = 1e30, -1e12, 1e30
    fit = run(case._replace(X=X, y=y))
    run.assert_same(case, fit, case.fitted(run(case)))


def test_the_order_of_the_rows_does_not_matter(run):
    fit = run(run.base._replace(X=run.base.X[::-1], y=run.base.y[::-1]))
    run.assert_same(run.base, fit, run.base.fitted(run(run.base)))


@when(unless=["ordered"])
def test_the_order_and_signs_of_the_columns_do_not_matter(run):
    p = run.base.X.shape[1]
    order, signs = np.random.default_rng(0).permutation(p), np.resize([1, -1, -1], p)
    case = run.base._replace(X=run.base.X[:, order] * (1 if run.has("constrained") else signs))
    run.assert_same(case, run(case), run.base.fitted(run(run.base)))


@when("param")
def test_models_come_in_the_order_of_their_parameters(run):
    expected = run.base.fitted(run(run.base))
    for order in [1, 2, 0], [2, 1, 0], [1, 0, 1]:
        case = run.base._replace(params=run.base.params[order])
        fit = run(case)
        assert_array_equal(fit.param, case.params.astype(run.mode.dtype))
        run.assert_same(case, fit, expected[order])


@when("lam", "squared", unless=["constrained"], mode=tall)
@pytest.mark.parametrize("lam", [0, 1e-12])
def test_no_penalty_gives_least_squares_from_a_cold_start(run, lam):
    case = run.base._replace(params=np.full(3, lam, float))
    X = case.centred(case.X)
    run.assert_same(case, run(case), X @ np.linalg.lstsq(X, case.centred(case.y))[0])


@when("lam", "convex", "squared", unless=["constrained"], mode=lambda mode: not tall(mode))
def test_no_penalty_interpolates_wide_data(run):
    case = run.base._replace(params=np.array([0.1, 1e-4, 0]))
    assert run(case).rss[-1] <= run.mode.tolerance * len(case.y) * case.spread**2


@when("lam", mode=tall)
def test_a_huge_penalty_is_solved_and_gives_exact_zeros(run):
    fit = run(run.base._replace(params=np.array([1e12, 1e6, 1e3])))
    path = runner(run.entry, run.mode._replace(default_path=True).reference)
    zero_at_the_start = path.unchecked(path.base).coef[0] == 0
    assert not fit.coef[:, zero_at_the_start].any()


@when("squared", unless=["constrained", "ordered"], mode=tall)
def test_a_column_that_is_best_alone_but_not_in_the_best_pair(run):
    X = run.base.X
    noise = np.random.default_rng(0).normal(size=(2, len(X)))
    y = on_grid(X[:, 0] - X[:, 1] + noise[0] / 8)
    case = run.base.with_columns({2: on_grid(y + noise[1] / 2)})
    if not run.has("outputs"):
        case = case._replace(y=y)
    run(case)
