"""Plots a study's curves."""

import itertools
from typing import TYPE_CHECKING

import numpy as np

from jaxreg.plot._axes import LINE_STYLES, axes_or_new, check_result, is_geometric, literal
from jaxreg.studies import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def study(result: Study, ax: "Axes | None" = None) -> "Axes":
    """Draws each curve of a study, in a band of one standard error on either side."""
    check_result(result, Study, "jaxreg.studies")
    ax = axes_or_new(ax)
    x, lines = np.asarray(result.x), []
    for name, style in zip(result.mean, itertools.cycle(LINE_STYLES)):
        mean, se = (np.broadcast_to(part[name], x.shape) for part in (result.mean, result.se))
        (line,) = ax.plot(x, mean, linestyle=style, label=literal(name))
        lines.append(line)
        if len(x) == 1:
            ax.errorbar(x, mean, se, color=line.get_color(), marker="o", capsize=3)
        else:
            ax.fill_between(x, mean - se, mean + se, color=line.get_color(), alpha=0.2, linewidth=0)
    if is_geometric(x):
        ax.set_xscale("log")
    ax.set_xlabel(literal(result.x_label))
    ax.set_ylabel(literal(result.y_label))
    ax.set_title(literal(result._title()))
    ax.legend(lines, [str(line.get_label()) for line in lines], frameon=False)
    return ax
