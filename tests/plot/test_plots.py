"""The figures, drawn from results that are made by hand so that little compiles."""

import dataclasses
import io
import itertools
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxreg
from jaxreg import plot
from tests.datasets import simulate

COEF = np.array([[0.0, 0, 0], [1, 0, 0], [2, -1, 0], [1, -3, 0]])
LAM = np.array([8.0, 4, 2, 1])


@pytest.fixture
def ax():
    return Figure(layout="constrained").subplots()


def made(coef=COEF, param=LAM, param_name="lam", **members):
    zeros, df = np.zeros(len(coef)), np.count_nonzero(coef.reshape(len(coef), -1), axis=1)
    return jaxreg.Fit(coef, zeros, param, df, *[zeros] * 4, param_name=param_name, **members)


def render(ax):
    ax.figure.savefig(io.BytesIO(), format="png")


def curves(ax):
    return {line.get_label(): line for line in ax.lines if not line.get_label().startswith("_")}


@pytest.mark.parametrize(
    ("against", "x"),
    [(None, LAM), ("df", [0, 1, 2, 2]), ("s", [0, 0.25, 0.75, 1]), ("arc_length", [0, 1, 3, 6])],
)
def test_path_runs_from_the_simplest_model_whatever_the_order(ax, against, x):
    order = [2, 0, 3, 1]
    assert plot.path(made(COEF[order], LAM[order]), ax, against=against) is ax
    assert list(curves(ax)) == ["x0", "x1"]
    assert_allclose(curves(ax)["x1"].get_xydata(), np.c_[x, COEF[:, 1]])
    assert ax.xaxis_inverted() == (ax.get_xscale() == "log") == (against is None)


def test_path_options(ax):
    fit = made(np.stack([COEF, 2 * COEF], axis=-1), names=("a", "b", "c"))
    plot.path(fit, ax, output=1, labels=["b"], scale={"c": 1, "b": 10, "a": 1})
    assert list(curves(ax)) == ["b"]
    assert_allclose(curves(ax)["b"].get_ydata(), 20 * COEF[:, 1])
    assert_allclose(ax.collections[0].get_segments()[0][:, 1], 2 * COEF[:, 0])


def test_path_uses_what_the_method_recorded(ax):
    details = {"lam": np.array([3.0, 2, 1, 0]), "arc_length": np.arange(4.0)}
    plot.path(made(param=np.arange(4), param_name="step", details=details), ax, against="lam")
    assert_allclose(curves(ax)["x0"].get_xdata(), details["lam"])
    assert ax.get_xscale() == "linear"


@pytest.mark.parametrize("fit", [made(param=LAM - 1), made(0 * COEF), made(COEF[1:2], LAM[:1])])
def test_degenerate_paths_are_drawn_whole(ax, fit):
    render(plot.path(fit, ax))
    high, low = ax.get_xlim()
    assert low <= fit.param.min() <= fit.param.max() <= high


def test_thousands_of_columns_with_awkward_names(ax):
    ends = np.random.default_rng(0).uniform(0.99, 1, 5000)
    names = tuple(f"_$^{j}$ {'long' * 30}" for j in range(len(ends)))
    render(plot.path(made(np.outer(np.arange(4), ends), names=names), ax))
    assert len(ax.texts) == 10
    assert len(ax.collections[0].get_segments()) == 4990
    assert ax.bbox.width > ax.figure.bbox.width / 2
    heights = [ax.transData.transform((1, text.xyann[1]))[1] for text in ax.texts]
    assert all(b - a > 9 * ax.figure.dpi / 72 for a, b in itertools.pairwise(heights))


def test_cv_marks_both_choices_on_the_best_curve(ax):
    X, y = simulate()
    factors = np.array([np.arange(1.0, 9)[::-1], np.arange(1.0, 9)])
    result = jaxreg.cross_validate(jaxreg.ridge, X, y, folds=4, over={"penalty_factor": factors})
    render(plot.cv(result, ax))
    marks = [line.get_xdata()[0] for name, line in curves(ax).items() if "λ" in name]
    assert_allclose(marks, [result.best.param, result.one_se.param])
    best = int(result.mean.min(1).argmin())
    line, _, (bars,) = ax.containers[0]
    assert_allclose(line.get_ydata().astype(float), result.mean[best])
    assert_allclose(np.ptp(np.array(bars.get_segments())[..., 1], axis=1), 2 * result.se[best])
    assert_allclose(curves(ax)[f"penalty_factor[{1 - best}]"].get_ydata(), result.mean[1 - best])


def test_tuning_stops_at_the_last_step_and_sets_a_far_start_aside(ax):
    history, values = np.array([900.0, 3, 1, 2, 1, 1]), np.geomspace(1, 1e5, 6)
    result = jaxreg.Tuning(
        {"lam": 100.0}, 1.0, made(), history, {"lam": values}, np.int32(3), np.int32(0)
    )
    render(plot.tuning(result, ax))
    assert_allclose(ax.lines[0].get_ydata(), [np.nan, 3, 1, 2])
    assert list(curves(ax)) == ["start: 900", "best: 1"]
    assert curves(ax)["best: 1"].get_xdata()[0] == 2
    ax.clear()
    assert_allclose(plot.tuning(result, ax, param="lam").lines[0].get_ydata(), values[:4])


@pytest.mark.parametrize(
    ("fit", "options", "message"),
    [
        (dataclasses.replace(made(), status=np.int32(0)), {}, "must be one path"),
        (made(np.stack([COEF, COEF], axis=-1)), {}, "output=0"),
        (made(), {"against": "lambda"}, "against must be one of"),
        (made(param_name="size"), {"against": "lam"}, "has no λ"),
        (made(COEF * np.nan), {}, "no valid model"),
    ],
)
def test_path_errors(ax, fit, options, message):
    with pytest.raises(ValueError, match=message):
        plot.path(fit, ax, **options)


@pytest.mark.parametrize("draw", [plot.cv, plot.study, plot.tuning])
def test_the_wrong_result_is_refused(ax, draw):
    with pytest.raises(TypeError, match="not a Fit"):
        draw(made(), ax)


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ModuleNotFoundError, match=r'pip install ".\[plot\]"'):
        plot.path(made())


@pytest.mark.parametrize(
    ("x", "scale"),
    [(np.geomspace(2, 0.01, 4), "log"), (np.arange(4), "linear"), (np.arange(1, 99, 30), "linear")],
)
def test_a_study_on_a_geometric_grid_has_a_logarithmic_axis(ax, x, scale):
    study = jaxreg.studies.Study(x, {"error": LAM}, {"error": LAM / 10}, np.int64(0))
    assert plot.study(study, ax).get_xscale() == scale
