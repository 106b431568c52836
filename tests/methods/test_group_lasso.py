import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import MultiTaskLasso

import jaxreg
from jaxreg.inputs.groups import load_groups
from tests.datasets import TALL, WIDE, data_file, simulate, standardized
from tests.methods.sparse_oracles import group_violation, trace_of_hat

LAMS = np.array([0.3, 0.05, 1e-4])


def uneven_labels(p):
    """Groups of many sizes, scattered over the columns."""
    return np.random.default_rng(0).permutation(np.sqrt(2 * np.arange(p)).astype(int))


@pytest.mark.slow
@pytest.mark.parametrize("l1_ratio", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("rho", [0.5, 0.9999])
def test_optimal_on_wide_data(l1_ratio, rho):
    (X, y), labels = simulate(WIDE, rho=rho), uneven_labels(WIDE[1])
    X[:, 7], X[:, 9] = X[:, 3], 1
    path = jaxreg.group_lasso(X, y, LAMS, groups=labels, l1_ratio=l1_ratio, solver="prox")
    assert group_violation(path, X, y, labels, l1_ratio) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("l1_ratio", [0.0, 0.4])
def test_a_support_far_larger_than_the_rows(l1_ratio):
    (X, y), labels = simulate((20, 900)), np.arange(900) // 150

    def fit_to(y):
        return jaxreg.group_lasso(X, y, LAMS[:2], groups=labels, l1_ratio=l1_ratio)

    path = fit_to(y)
    assert np.count_nonzero(path.coef[1]) > 256
    assert group_violation(path, X, y, labels, l1_ratio) < 1e-8
    np.testing.assert_allclose(path.df, trace_of_hat(fit_to, X, y, 1e-5), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("l1_ratio", [0.0, 0.6])
def test_the_default_grid_allows_for_free_and_excluded_columns(l1_ratio):
    (X, y), labels = simulate(), uneven_labels(TALL[1])
    factor = np.array([np.inf, 0, 1, 3, 0.5, 1, 2, 1])
    path = jaxreg.group_lasso(X, y, groups=labels, l1_ratio=l1_ratio, penalty_factor=factor)
    assert group_violation(path, X, y, labels, l1_ratio, factor) < 1e-8
    assert np.flatnonzero(path.coef[0]).tolist() == [1]
    assert abs(group_violation(path[:1], X, y, labels, l1_ratio, factor)) < 1e-12
    below = jaxreg.Fit(**vars(path[:1]) | {"param": path.param[:1] * (1 - 1e-6)})
    assert group_violation(below, X, y, labels, l1_ratio, factor) > 1e-8


@pytest.mark.slow
def test_overlapping_groups_solve_the_latent_problem():
    cp = pytest.importorskip("cvxpy")
    (X, y), lists = simulate(), [[0, 1, 2], [2, 3], [3, 4, 5, 0], [6, 7], [7]]
    weights, (A, b, scale) = np.array([1, 2, 1.5, 0.5, 0]), standardized(X, y)
    parts = [cp.Variable(len(group)) for group in lists]
    coef = sum(np.eye(8)[:, group] @ part for group, part in zip(lists, parts, strict=True))
    penalty = sum(weight * cp.norm(part) for weight, part in zip(weights, parts, strict=True))
    objective = cp.Minimize(cp.sum_squares(b - A @ coef) / 2 + 0.05 * penalty)
    cp.Problem(objective).solve("SCS", eps=1e-11)
    model = jaxreg.group_lasso(X, y, 0.05, groups=lists, group_weights=weights)
    np.testing.assert_allclose(model.coef * scale, coef.value, atol=1e-7)


@pytest.mark.slow
def test_multitask_matches_scikit_learn():
    X, y = simulate(WIDE)
    Y = np.c_[y, X[:, 5] - y, simulate(WIDE, seed=1)[1]]
    model = jaxreg.group_lasso(X, Y, 0.2, multitask=True, standardize=False)
    peer = MultiTaskLasso(0.2, tol=1e-14, max_iter=10**5).fit(X, Y)
    np.testing.assert_allclose(model.coef, peer.coef_.T, atol=1e-6)
    np.testing.assert_allclose(model.intercept, peer.intercept_, atol=1e-6)


def test_birthwt_keeps_or_drops_each_factor_whole():
    frame = pd.read_csv(data_file("birthwt.csv"), index_col=0)
    frame = frame.assign(ptl=frame.ptl.clip(upper=2), ftv=frame.ftv.clip(upper=2))
    X = pd.get_dummies(
        frame.drop(columns=["low", "bwt"]), columns=["race", "ptl", "ftv"], drop_first=True
    )
    labels = np.array([name.split("_")[0] for name in X])
    path = jaxreg.group_lasso(X, frame.bwt, groups=labels)
    for factor in ("race", "ptl", "ftv"):
        assert set(np.count_nonzero(path.coef[:, labels == factor], axis=1)) == {0, 2}
    assert group_violation(path, X.to_numpy(float), frame.bwt.to_numpy(float), labels) < 1e-6


@pytest.mark.parametrize(
    ("groups", "weights"),
    [
        (["u", "v", "u"], [5, 7]),
        (pd.Series([3, 10, 3], dtype=object), {10: 7, 3: 5}),
        ({"c": "u", "a": "u", "b": "v"}, {"v": 7, "u": 5}),
        (pd.Series({"b": 1, "c": 0, "a": 0}), [5, 7]),
        ([[1], [2, 0]], [7, 5]),
        ({"v": ["b"], "u": ("a", "c")}, {"u": 5, "v": 7}),
    ],
)
def test_ways_to_describe_groups(groups, weights):
    layout, weights = load_groups(groups, weights, ("a", "b", "c"), 3)
    assert weights[layout.labels].tolist() == [5, 7, 5]
    assert layout.sizes[layout.labels].tolist() == [2, 1, 2]


def test_weights_follow_numeric_labels_held_as_objects():
    layout, weights = load_groups(pd.Series([2, 10, 2], dtype=object), [5, 7], None, 3)
    assert weights[layout.labels].tolist() == [5, 7, 5]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "groups must be a label for each column"),
        ({"groups": [0, 1]}, "one label for each of the 8 columns"),
        ({"groups": [0] * 7 + [np.nan]}, "no label for column 7"),
        ({"groups": [range(7)]}, "leaves out column 7"),
        ({"groups": [range(9)]}, "lists column 8"),
        ({"groups": [range(8), []]}, "one or more columns"),
        ({"groups": [range(8), ["a"]]}, "not a column of X"),
        ({"groups": [range(7), 7]}, "mixes labels with lists"),
        ({"groups": [0] * 8, "group_weights": [1, 2]}, "each of the 1 groups"),
        ({"groups": [0] * 8, "solver": "homotopy"}, "solver must be one of"),
    ],
)
def test_bad_groups(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxreg.group_lasso(*simulate(), 0.1, **options)


@pytest.mark.slow
@pytest.mark.parametrize("p", [6, 18])
def test_the_top_of_the_default_grid_has_the_derivative_of_its_closed_form(p):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(40, p)), rng.normal(size=40)
    unit = ((A - A.mean(0)) / A.std(0)).T.reshape(-1, 3, 40) / 40
    norms = np.linalg.norm(unit @ b, axis=1)
    first = unit[norms.argmax()]

    def top(b):
        return jaxreg.group_lasso(A, b, groups=np.arange(p) // 3).param[0]

    value, slope = jax.jit(jax.value_and_grad(top))(b)
    np.testing.assert_allclose(value, norms.max() / np.sqrt(3), rtol=1e-12)
    np.testing.assert_allclose(slope, first @ b @ first / norms.max() / np.sqrt(3), atol=1e-12)
