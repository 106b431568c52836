"""The estimators that scikit-learn lacks, against enumeration and optimality conditions."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score

from jaxreg.sklearn import BestSubset, GroupLasso, GroupLassoCV, Stepwise
from tests.datasets import simulate

pytestmark = pytest.mark.slow

X, y = simulate(seed=3, noise=2.0)
N, P = X.shape
FRAME = pd.DataFrame(X, columns=list("abcdefgh"))
GROUPS = np.array(list("uvuwwvzz"))


def rss(columns):
    design = np.c_[np.ones(N), X[:, list(columns)]]
    return np.sum((y - design @ np.linalg.lstsq(design, y)[0]) ** 2)


def bic(columns):
    return N * np.log(rss(columns)) + np.log(N) * len(columns)


def assert_least_squares_on(model, columns):
    assert np.flatnonzero(model.support_).tolist() == sorted(columns)
    chosen = X[:, sorted(columns)]
    assert_allclose(
        X @ model.coef_ + model.intercept_, LinearRegression().fit(chosen, y).predict(chosen)
    )


def test_best_subset_equals_enumeration():
    subsets = [s for size in range(P + 1) for s in itertools.combinations(range(P), size)]
    assert_least_squares_on(BestSubset().fit(X, y), min(subsets, key=bic))
    assert_least_squares_on(
        BestSubset(4).fit(X, y), min((s for s in subsets if len(s) == 4), key=rss)
    )
    assert BestSubset(max_size=1).fit(X, y).support_.sum() == 1


def test_forward_stepwise_with_a_column_forced_by_name():
    chosen = [7]
    while len(chosen) < 3:
        chosen.append(min(set(range(P)) - set(chosen), key=lambda j: rss([*chosen, j])))
    assert_least_squares_on(Stepwise(3, force=["h"]).fit(FRAME, y), chosen)


def test_backward_stepwise():
    kept = range(P)
    while len(kept) > 3:
        kept = min(itertools.combinations(kept, len(kept) - 1), key=rss)
    assert_least_squares_on(Stepwise(3, direction="backward").fit(X, y), kept)


def test_two_way_stepwise_ends_at_a_local_minimum():
    chosen = set(np.flatnonzero(Stepwise(direction="both").fit(X, y).support_))
    assert all(bic(chosen ^ {j}) > bic(chosen) for j in range(P))


def test_a_criterion_warns_when_it_runs_into_the_default_largest_size():
    noise = np.random.default_rng(0).normal(size=(10, 33))
    with pytest.warns(UserWarning, match="still improving at 5 columns"):
        Stepwise(criterion="aic").fit(noise[:, 1:], noise[:, 0])


def test_a_criterion_refuses_weights_that_sum_to_one():
    with pytest.raises(ValueError, match="sample_weight counts rows"):
        Stepwise().fit(X, y, np.full(N, 1 / N))


def test_group_lasso_is_optimal_for_every_form_of_groups():
    model = GroupLasso(0.4, groups=GROUPS).fit(X, y)
    gradient = X.T @ (y - model.predict(X)) / N
    assert 0 < np.count_nonzero(model.coef_) < P
    for label in set(GROUPS):
        coef, pull = model.coef_[label == GROUPS], gradient[label == GROUPS] / (0.4 * np.sqrt(2))
        if coef.any():
            assert_allclose(pull, coef / np.linalg.norm(coef), atol=1e-6)
        assert np.linalg.norm(pull) < 1 + 1e-6
    named = GroupLasso(0.4, groups=[["a", "c"], ["b", "f"], ["d", "e"], ["g", "h"]]).fit(FRAME, y)
    assert_allclose(named.coef_, model.coef_, atol=1e-8)
    order = np.argsort(GROUPS)
    assert_allclose(
        GroupLasso(0.4, groups=2).fit(X[:, order], y).coef_, model.coef_[order], atol=1e-8
    )


def test_overlapping_weighted_groups_are_copies_of_columns():
    lists, weights = [[0, 1, 2], [2, 3, 4], [5, 6, 7]], [1.0, 2.0, 0.5]
    model = GroupLasso(0.2, groups=lists, group_weights=weights).fit(X, y)
    copies = X[:, np.ravel(lists)]
    apart = GroupLasso(0.2, groups=3, group_weights=weights).fit(copies, y)
    assert_allclose(model.predict(X), apart.predict(copies), atol=1e-6)


def test_group_lasso_cv_equals_a_loop():
    model = GroupLassoCV(groups=GROUPS, l1_ratio=[0, 0.5], alphas=6, cv=3).fit(X, y)
    for ratio, alphas, errors in zip([0, 0.5], model.alphas_, model.mse_path_, strict=True):
        single = GroupLasso(groups=GROUPS, l1_ratio=ratio)
        assert not single.set_params(alpha=alphas[0] * 1.000001).fit(X, y).coef_.any()
        assert single.set_params(alpha=alphas[0] * 0.999).fit(X, y).coef_.any()
        single.set_params(alpha=alphas[2])
        scores = cross_val_score(single, X, y, cv=3, scoring="neg_mean_squared_error")
        assert_allclose(errors[2], -scores, rtol=1e-6)
    best = GroupLasso(model.alpha_, groups=GROUPS, l1_ratio=model.l1_ratio_).fit(X, y)
    assert_allclose(model.coef_, best.coef_, atol=1e-6)
