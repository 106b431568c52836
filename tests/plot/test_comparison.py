import io
import itertools

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from jaxreg import plot
from jaxreg.studies import Comparison

GRID = {"pattern": ["first", "$pread$"], "rho": [0.0, 0.5], "snr": [6.0, 0.25, 1.0]}
SETTINGS = tuple(dict(zip(GRID, each, strict=True)) for each in itertools.product(*GRID.values()))
VALUES = np.random.default_rng(0).normal(size=(12, 2, 2, 5))
TABLE = Comparison(SETTINGS, ("a", "_b"), ("risk", "size"), VALUES, np.ones((12, 2, 5), bool))


def drawn(table=TABLE, **options):
    figure = plot.comparison(table, figure=Figure(layout="constrained"), **options)
    figure.savefig(io.BytesIO(), dpi=20)
    return figure


def test_each_panel_shows_its_own_means_and_errors():
    figure = drawn(x="snr", metric="size", row="rho", column="pattern")
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["a", "_b"]
    panel = figure.axes[2]
    assert (panel.get_title(), panel.get_xscale()) == ("rho = 0.5, pattern = first", "log")
    line, _, (bars,) = panel.containers[1]
    values = VALUES[[4, 5, 3], 1, 1]
    assert_allclose(line.get_xydata(), np.c_[[0.25, 1, 6], values.mean(1)])
    assert_allclose(np.ptp(bars.get_segments(), 1)[:, 1], 2 * values.std(1, ddof=1) / np.sqrt(5))


def test_differences_against_a_setting_of_words():
    figure = drawn(TABLE.differences("a"), x="pattern", where={"rho": 0, "snr": 1})
    heights = figure.axes[0].containers[0][0].get_ydata().astype(float)
    assert_allclose(heights, (VALUES[[2, 8], 1, 0] - VALUES[[2, 8], 0, 0]).mean(1))
    assert figure.get_supylabel() == "risk, less that of a"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "snr", "row": "rho"}, "also vary in pattern"),
        ({"x": "noise"}, "x must be one of"),
        ({"x": "snr", "metric": "error"}, "'risk', 'size'"),
        ({"x": "snr", "where": {"rho": 0.7}}, "No setting"),
    ],
)
def test_settings_are_never_averaged_or_guessed(options, message):
    with pytest.raises(ValueError, match=message):
        drawn(**options)
