"""Plots a study's curves."""

import itertools
from typing import TYPE_CHECKING

import numpy as np

from jaxreg.plot._axes import axes_or_new, check_result, literal
from jaxreg.studies import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Methods often agree along most of a path, where colour alone would hide all but the last.
_LINE_STYLES = "-", "--", "-.", ":", (0, (6, 2, 1, 2, 1, 2))


def study(result: Study, ax: "Axes | None" = None) -> "Axes":
    """Draws each curve of a study, in a band of one standard error on either side."""
    check_result(result, Study, "jaxreg.studies")
    ax = axes_or_new(ax)
    x, lines = np.asarray(result.x), []
    for name, style in zip(result.mean, itertools.cycle(_LINE_STYLES)):
        mean, se = (np.broadcast_to(part[name], x.shape) for part in (result.mean, result.se))
        (line,) = ax.plot(x, mean, linestyle=style, label=literal(name))
        lines.append(line)
        if len(x) == 1:
            ax.errorbar(x, mean, se, color=line.get_color(), marker="o", capsize=3)
        else:
            ax.fill_between(x, mean - se, mean + se, color=line.get_color(), alpha=0.2, linewidth=0)
    if _is_geometric(x):
        ax.set_xscale("log")
    ax.set_xlabel(literal(result.x_label))
    ax.set_ylabel(literal(result.y_label))
    ax.set_title(literal(result._title()))
    ax.legend(lines, [str(line.get_label()) for line in lines], frameon=False)
    return ax


def _is_geometric(x: np.ndarray) -> bool:
    """Whether `x` is a grid like that of λ, which a linear axis would crowd against zero."""
    if len(x) < 3 or x.min() <= 0 or x.max() < 10 * x.min():
        return False
    return bool(np.allclose(x[1:] / x[:-1], x[1] / x[0], rtol=1e-3))
