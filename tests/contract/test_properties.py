"""Properties that hold on any data, tried on problems that Hypothesis makes up."""

import hypothesis
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxreg
from benchmarks import soak_problems as problems
from tests.contract.harness import THOROUGH, WIDEST, as_path, quick_jit
from tests.datasets import TALL, WIDE

when = pytest.mark.when
seeds = st.integers(0, 2**32 - 1)
seeded = hypothesis.settings(
    max_examples=200 if THOROUGH else 12,
    derandomize=True,
    database=None,
    deadline=None,
    phases=["generate", "shrink"] if THOROUGH else ["generate"],
    suppress_health_check=list(hypothesis.HealthCheck),
)


def is_reference(mode):
    return mode == mode.reference


def small_integers(shape):
    """Mostly repeated values, so ties, duplicates and constants are the rule."""
    n, values = shape[0], st.integers(-2, 2).map(float)
    return st.builds(
        problems.Problem,
        X=arrays(float, shape, elements=values),
        y=arrays(float, n, elements=values),
        weights=arrays(float, n, elements=st.integers(0, 3)).filter(np.any),
        l1_ratio=st.sampled_from([0.01, 0.5, 0.999]).map(np.asarray),
        **dict.fromkeys(["penalty_factor", "lower", "upper"], st.just(np.zeros(shape[1]))),
    )


def hard_problems(shape):
    drawn = st.builds(problems.draw, seeds, st.sampled_from(list(problems.DESIGNS)), st.just(shape))
    return drawn | small_integers(shape)


def random_case(run, seed):
    """Data without ties, so that every method has one right answer."""
    rng = np.random.default_rng(seed)
    case = run.base
    X = (
        case.X
        + rng.normal(size=case.X.shape)
        + rng.uniform(0, 3) * rng.normal(size=(len(case.X), 1))
    )
    y = case.y + rng.uniform(0.1, 2) * rng.normal(size=case.y.shape)
    return case._replace(X=X, y=y, weights=rng.uniform(0.5, 3, len(y))), rng


@when(mode=is_reference)
@seeded
@given(seed=seeds)
def test_permuting_shifting_and_rescaling_keep_the_fitted_values(run, seed):
    case, rng = random_case(run, seed)
    n, p = case.X.shape
    rows = rng.permutation(n)
    columns = np.arange(p) if run.has("ordered") else rng.permutation(p)
    units = 1 if run.has("unscaled") or run.has("constrained") else 10 ** rng.uniform(-8, 8, p)
    X = (case.X[rows][:, columns] + 100 * rng.normal(size=p)) * units
    y = case.y[rows] + (100 * rng.normal() if run.has("squared") else 0)
    moved = case._replace(X=X, y=y, weights=case.weights[rows])
    run.assert_same(moved, run(moved), case.fitted(run(case))[:, rows])


@pytest.mark.slow
# Hypothesis cannot draw so many values as the widest shape has.
@when("squared", "wide", unless=["outputs"], mode=lambda m: is_reference(m) and m.shape != WIDEST)
@seeded
@given(data=st.data())
def test_a_fit_to_tied_data_is_solved_and_has_the_rss_it_reports(run, data):
    X, y, weights, *_ = data.draw(small_integers(run.mode.shape))
    case = run.base._replace(X=X, y=y, weights=weights)
    fit = as_path(run.unchecked(case))
    assert fit.converged.all()
    residuals = case.centred(y) - case.fitted(fit)
    np.testing.assert_allclose(fit.rss, residuals**2 @ weights, atol=1e-6)


@quick_jit
def by_each_solver(problem, fractions):
    X, y, weights, l1_ratio, *_ = problem
    grid = jaxreg.lasso(X, y, weights=weights).param[0] * fractions
    lassos = [
        jaxreg.lasso(X, y, grid, weights=weights, solver=s) for s in ("cd", "prox", "homotopy")
    ]
    options = {"weights": weights, "l1_ratio": l1_ratio}
    return lassos, [jaxreg.elastic_net(X, y, grid, solver=s, **options) for s in ("cd", "prox")]


@pytest.mark.slow
@pytest.mark.xdist_group("solvers")
@pytest.mark.parametrize(
    "shape", [pytest.param(TALL, marks=pytest.mark.thorough), WIDE], ids=["tall", "wide"]
)
@hypothesis.settings(seeded, max_examples=1000 if THOROUGH else 60)
@given(data=st.data())
def test_the_solvers_agree_and_are_optimal_or_say_that_they_are_not(shape, data):
    problem = data.draw(hard_problems(shape))
    fractions = 10 ** data.draw(arrays(float, 3, elements=st.floats(-4, 0.1)))
    batch = problems.Problem(*(part[None] for part in problem))
    lassos, nets = by_each_solver(problem, fractions)
    for fits, l1_ratio in (lassos, 1.0), (nets, problem.l1_ratio):
        paths = [problems.Path.of(batch, np.asarray(fit.coef)[None]) for fit in fits]
        solved = np.array([fit.converged for fit in fits])
        lam = np.asarray(fits[0].param)[None]
        gaps = np.concatenate([problems.elastic_net_gap(path, lam, l1_ratio) for path in paths])
        assert solved.any(0).all()
        assert (gaps[solved] <= 2e-8).all()
        # A gap of ε bounds the error of the fitted values, and so of the correlations, by √ε.
        correlations = np.concatenate([path.correlation for path in paths])
        first_solved = correlations[solved.argmax(0), np.arange(len(fractions))]
        assert np.abs(correlations - first_solved)[solved].max() <= 3e-4
