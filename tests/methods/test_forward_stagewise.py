import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxreg
from tests.datasets import TALL, WIDE, simulate, standardized
from tests.methods.subset_oracles import refit

STEPS = np.array([0, 57, 1, 2.25, 20, 20])


def textbook(X, y, steps, step_size=None):
    """Every model of the path on the standardised scale, and that scale."""
    A, residual, scale = standardized(X, y)
    path = np.zeros((steps + 1, X.shape[1]))
    for step in range(1, steps + 1):
        correlations = A.T @ residual
        j = np.abs(correlations).argmax()
        move = correlations[j] if step_size is None else step_size * np.sign(correlations[j])
        path[step:, j] += move
        residual = residual - move * A[:, j]
    return path, scale


def arc_lengths(path):
    return np.append(0, np.abs(np.diff(path, axis=0)).sum(1).cumsum())


def interpolate(at, knots, path):
    return np.array([np.interp(at, knots, column) for column in path.T]).T


@pytest.mark.parametrize(("shape", "step_size"), [(TALL, None), (WIDE, None), (TALL, 0.02)])
def test_follows_the_textbook_algorithm(shape, step_size):
    X, y = simulate(shape)
    path, scale = textbook(X, y, 57, step_size)
    fit = jaxreg.forward_stagewise(X, y, STEPS, step_size=step_size)
    assert_allclose(
        np.asarray(fit.coef) * scale, interpolate(STEPS, np.arange(58), path), atol=1e-12
    )
    assert_allclose(fit.details["arc_length"], np.interp(STEPS, np.arange(58), arc_lengths(path)))


def test_default_path_runs_to_least_squares():
    X, y = simulate(rho=0.95)
    path = jaxreg.forward_stagewise(X, y)
    assert_array_equal(path.param[:3], [0, 1, 2])
    assert np.all(np.diff(path.param) > 0)
    assert_allclose(path.coef[-1], refit(X, y, range(8))[0], atol=1e-6)


def test_small_steps_end_near_least_squares_without_oscillating():
    X, y = simulate()
    path = jaxreg.forward_stagewise(X, y, np.full(6, np.inf), step_size=1e-4)
    assert_allclose(path.coef[0], refit(X, y, range(8))[0], atol=1e-3)
    assert path.n_iter[0] < 100_000


def test_sampling_by_fraction_of_arc_length():
    X, y = simulate(rho=0.85)
    path, scale = textbook(X, y, 3000)
    arcs = arc_lengths(path)
    fit = jaxreg.forward_stagewise(X, y, along="fraction")
    assert_allclose(
        np.asarray(fit.coef) * scale, interpolate(fit.param * arcs[-1], arcs, path), atol=1e-6
    )


def test_sampling_by_size_takes_the_last_step_of_each():
    X, y = simulate(rho=0.85)
    path, scale = textbook(X, y, 3000)
    last = np.searchsorted(np.count_nonzero(path, axis=1), np.arange(9), side="right") - 1
    fit = jaxreg.forward_stagewise(X, y, along="size")
    assert_array_equal(fit.df, np.arange(9))
    assert_allclose(np.asarray(fit.coef) * scale, path[last], atol=1e-6)


def test_running_out_of_steps_flags_the_models_beyond():
    with pytest.warns(jaxreg.ConvergenceWarning, match="Raise max_iter"):
        fit = jaxreg.forward_stagewise(*simulate(), STEPS, max_iter=20)
    assert_array_equal(fit.converged, STEPS <= 20)


@pytest.mark.parametrize("options", [{"along": "arc"}, {"step_size": 0.0}])
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        jaxreg.forward_stagewise(*simulate(), STEPS, **options)
