import jax
import numpy as np
import pytest
from sklearn.linear_model import lars_path

import jaxreg
from jaxreg.studies import _figures, figure_3_6, figure_3_16
from tests.datasets import standardized

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)


def least_squares_risk(rows):
    """σ²·tr(Σ⁻¹)/(N − p − 2): the mean of an inverse Wishart matrix, with an intercept."""
    return 6.25 * (30 / 0.15 + 1 / (1 + 30 * 0.85)) / (rows - 33)


def assert_ends(study, last):
    assert study.flagged == 0
    for name, mean in study.mean.items():
        assert abs(mean[0] - 4.0) < 3 * study.se[name][0]
        assert abs(mean[-1] - last) < 3 * study.se[name][-1]
    np.testing.assert_allclose([m[-1] for m in study.mean.values()], mean[-1], rtol=1e-3)


def first_replicate(rows):
    X, y, coef, _ = map(np.asarray, _figures.draw(jax.random.fold_in(KEY, 0), rows))
    return *standardized(X, y), coef


def stepwise_path(A, b):
    def fit(columns):
        coef = np.zeros(A.shape[1])
        coef[columns] = np.linalg.lstsq(A[:, columns], b)[0]
        return coef

    chosen, path = [], [np.zeros(A.shape[1])]
    while len(chosen) < A.shape[1]:
        rest = [j for j in range(A.shape[1]) if j not in chosen]
        chosen.append(min(rest, key=lambda j: np.linalg.norm(b - A @ fit([*chosen, j]))))
        path.append(fit(chosen))
    return np.array(path)


def stagewise_path(A, b, step_size=None, steps=20_000):
    gram, correlation, path = A.T @ A, A.T @ b, np.zeros((steps + 1, A.shape[1]))
    for step in range(1, steps + 1):
        j = np.argmax(abs(correlation))
        if step_size and abs(correlation[j]) < step_size:
            break
        path[step, j] = step_size * np.sign(correlation[j]) if step_size else correlation[j]
        correlation -= path[step, j] * gram[j]
    return path.cumsum(0)


def test_figure_3_16_has_the_known_values():
    study = figure_3_16(KEY, 1000)
    assert least_squares_risk(100) == pytest.approx(18.66, abs=0.005)
    assert_ends(study, 18.66)
    assert study.mean["lasso"].min() == pytest.approx(3.2, abs=0.15)
    assert study.mean["forward_stepwise"].min() == pytest.approx(3.6, abs=0.15)
    assert study.mean["lasso"].min() < study.mean["forward_stepwise"].min() - 0.25


def test_a_replicate_of_figure_3_16_equals_independent_paths():
    study = figure_3_16(KEY, 1)
    A, b, scale, coef = first_replicate(100)
    references = {
        "forward_stepwise": (stepwise_path(A, b), 1e-8),
        "lar": (lars_path(A * 1e4, b * 1e4, method="lar")[2].T, 1e-8),
        "lasso": (lars_path(A * 1e4, b * 1e4, method="lasso")[2].T, 1e-8),
        "forward_stagewise": (stagewise_path(A, b), 5e-3),
        "incremental_forward_stagewise": (stagewise_path(A, b, 2e-4, 150_000), 2e-2),
    }
    assert list(study.mean) == list(references)
    for name, (path, tolerance) in references.items():
        arc = np.append(0, abs(np.diff(path, axis=0)).sum(1).cumsum())
        models = np.transpose([np.interp(study.x * arc[-1], arc, column) for column in path.T])
        errors = ((models / scale - coef) ** 2).sum(1)
        np.testing.assert_allclose(study.mean[name], errors, rtol=tolerance, err_msg=name)


def test_figure_3_6_has_the_known_values():
    study = figure_3_6(KEY)
    assert least_squares_risk(300) == pytest.approx(4.68, abs=0.005)
    assert_ends(study, 4.68)
    np.testing.assert_array_equal(study.x, range(32))
    best, stagewise = study.mean["best_subset"], study.mean["forward_stagewise"]
    assert best[1] == pytest.approx(study.mean["forward_stepwise"][1])
    assert best[30] == pytest.approx(study.mean["backward_stepwise"][30])
    assert stagewise.argmin() > best.argmin()


def test_a_replicate_of_figure_3_6_equals_independent_paths():
    study = figure_3_6(KEY, 1)
    A, b, scale, coef = first_replicate(300)
    stages = stagewise_path(A, b)
    last_of_size = np.searchsorted((stages != 0).sum(1), np.arange(31), side="right") - 1
    paths = {"forward_stepwise": stepwise_path(A, b), "forward_stagewise": stages[last_of_size]}
    for name, path in paths.items():
        errors = ((path / scale - coef) ** 2).sum(1)
        np.testing.assert_allclose(study.mean[name][: len(path)], errors, rtol=1e-8)


@pytest.mark.parametrize(("figure", "replicates"), [(figure_3_16, 50), (figure_3_6, 8)])
@pytest.mark.thorough
def test_float32_gives_the_float64_curves(figure, replicates):
    with jax.enable_x64(False):
        single = figure(KEY, replicates)
    assert single.flagged == 0
    for name, mean in figure(KEY, replicates).mean.items():
        # In one replicate the two best subsets of size 15 differ by 5e-7 of the total sum of
        # squares, which float32 cannot resolve.
        resolved = np.arange(len(mean)) != (15 if name == "best_subset" else -1)
        np.testing.assert_allclose(single.mean[name][resolved], mean[resolved], 1e-3, err_msg=name)


@pytest.mark.thorough
def test_figure_3_16_is_the_same_side_by_side_on_a_mesh():
    with jaxreg.strategy("accelerator"):
        spread = figure_3_16(KEY, 7, mesh=jax.make_mesh((4,), ("devices",)))
    for name, mean in figure_3_16(KEY, 7).mean.items():
        np.testing.assert_allclose(spread.mean[name], mean, rtol=1e-8, err_msg=name)
