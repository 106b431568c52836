"""Plots how often stability selection chose each column."""

from typing import TYPE_CHECKING

import numpy as np

from jaxreg.inference.stability import Stability
from jaxreg.inputs import check_count
from jaxreg.plot._axes import axes_or_new, check_result, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def stability(result: Stability, ax: "Axes | None" = None, *, max_columns: int = 30) -> "Axes":
    """Draws the highest `max_columns` selection probabilities as bars, against the threshold."""
    check_result(result, Stability, "stability_selection")
    _, (probability, selected), names = result._table()
    shown = np.argsort(-probability, kind="stable")[: check_count("max_columns", max_columns)]
    ax, rows = axes_or_new(ax), np.arange(len(shown))
    ax.barh(rows, probability[shown], color=["C0" if kept else "0.75" for kept in selected[shown]])
    ax.axvline(float(result.threshold), color="0.3", linestyle="--", linewidth=0.8)
    ax.set_yticks(rows, [literal(names[j]) for j in shown])
    ax.set(xlim=(0, 1), ylim=(len(shown) - 0.5, -0.5), xlabel="selection probability")
    return ax
