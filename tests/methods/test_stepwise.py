import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxreg
from tests.datasets import WIDE, load, simulate
from tests.methods.subset_oracles import refit

pytestmark = pytest.mark.slow

GROUPS = tuple("abcabdde")


def by_refitting(X, y, price, groups=None, members=(), forced=(), noise_variance=None):
    """The fitted values, rank and number of moves of a search that refits every candidate."""
    groups = range(X.shape[1]) if groups is None else groups

    def fit(members):
        return refit(X, y, [j for j, group in enumerate(groups) if group in members])

    def score(members):
        _, rss, rank = fit(members)
        misfit = len(X) * np.log(rss) if noise_variance is None else rss / noise_variance
        return misfit + price * rank + 1e-6 * len(members)

    members, moves = set(members) | set(forced), 0
    while True:
        best = min((members ^ {group} for group in set(groups) - set(forced)), key=score)
        if score(best) >= score(members):
            coef, _, rank = fit(members)
            return (X - X.mean(0)) @ coef + y.mean(), rank, moves
        members, moves = best, moves + 1


def assert_same(fit, X, expected):
    assert_allclose(fit.predict(X), expected[0], atol=1e-9)
    assert (float(fit.df), int(fit.n_iter)) == expected[1:]


@pytest.mark.parametrize("seed", range(5))
def test_makes_the_moves_of_a_search_that_refits(seed):
    X, y = simulate(seed=seed, rho=0.8, noise=2)
    assert_same(jaxreg.stepwise(X, y), X, by_refitting(X, y, 2))
    assert_same(jaxreg.stepwise(X, y, criterion=0.5), X, by_refitting(X, y, 0.5))
    fit = jaxreg.stepwise(X, y, criterion="bic", groups=GROUPS, force=[5])
    assert_same(fit, X, by_refitting(X, y, np.log(40), GROUPS, forced="d"))


def test_drops_a_proxy_once_the_real_columns_are_in():
    X, noise = simulate(rho=0, noise=100)
    y = X[:, 3] + X[:, 4] + 1e-4 * noise
    X[:, 7] = y + 0.7 * y.std() * X[:, 7] / X[:, 7].std()
    fit = jaxreg.stepwise(X, y, criterion=4.0)
    assert np.abs(np.corrcoef(X.T, y)[-1, :-1]).argmax() == 7
    assert fit.coef[7] == 0
    assert_same(fit, X, by_refitting(X, y, 4))


@pytest.mark.parametrize("seed", range(3))
def test_a_group_is_charged_for_the_rank_it_adds(seed):
    X, y = simulate(seed=seed)
    # A full set of dummies, and a coarser factor nested in it.
    X[:, 4:7] = np.eye(3)[np.arange(40) % 3]
    X[:, 7] = X[:, 4]
    y += seed * X[:, 5] + 2 * X[:, 4]
    groups = tuple("abcdeeef")
    fit = jaxreg.stepwise(X, y, groups=groups, start="full")
    members = "abcde"
    fitted, rank, _ = by_refitting(X, y, 2, groups, members)
    assert_allclose(fit.predict(X), fitted, atol=1e-9)
    assert float(fit.df) == rank


def test_mtcars_gives_the_model_of_r():
    X, y = load("mtcars")
    fit = jaxreg.stepwise(X, y, start="full")
    assert set(X.columns[np.asarray(fit.coef) != 0]) == {"wt", "qsec", "am"}


def test_wide_data_needs_the_noise_variance():
    X, y = simulate(WIDE)
    with pytest.raises(ValueError, match="Pass noise_variance"):
        jaxreg.stepwise(X, y)
    fit = jaxreg.stepwise(X, y, noise_variance=1.0)
    assert_same(fit, X, by_refitting(X, y, 2, noise_variance=1.0))


def test_an_exact_fit_stops_at_the_true_columns():
    X, _ = simulate()
    assert_array_equal(np.flatnonzero(jaxreg.stepwise(X, X[:, 2] - X[:, 6]).coef), [2, 6])


def test_running_out_of_moves_warns():
    with pytest.warns(jaxreg.ConvergenceWarning):
        fit = jaxreg.stepwise(*simulate(), max_iter=2)
    assert (float(fit.df), int(fit.n_iter)) == (2, 2)


@pytest.mark.parametrize(
    "options", [{"criterion": "cp"}, {"criterion": -1}, {"groups": [0, 1]}, {"start": "empty"}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        jaxreg.stepwise(*simulate(), **options)
