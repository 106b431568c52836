"""Plots confidence intervals, one above another."""

from typing import TYPE_CHECKING

import numpy as np

from jaxreg.inference.after_selection import ColumnTests
from jaxreg.inference.result import Inference
from jaxreg.inputs import check_count
from jaxreg.plot._axes import axes_or_new, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The axis reaches at most this many standard errors beyond an estimate.
_REACH = 12


def intervals(
    result: Inference | ColumnTests,
    ax: "Axes | None" = None,
    *,
    level: float = 0.95,
    max_columns: int = 30,
) -> "Axes":
    """Draws each column's estimate and interval. An arrow marks an end beyond the axis.

    Args:
        result: From `ols_inference`, `debiased_lasso` or `selective_inference`. The intercept, and
            columns that have no interval, are left out.
        ax: The Axes to draw on.
        level: The coverage.
        max_columns: The most to draw; those with the smallest p-values.
    """
    if not isinstance(result, Inference | ColumnTests):
        raise TypeError(
            "This plot draws the result of ols_inference, debiased_lasso or selective_inference, "
            f"not a {type(result).__name__}."
        )
    if result.sigma.ndim:
        raise ValueError("This is a batch of results. Take one of them with jax.tree.map.")
    p, limit = len(result.fit.coef), check_count("max_columns", max_columns)
    values = np.array([*result.confidence_interval(level), result.p_value], float)[:, -p:]
    known = np.flatnonzero(~np.isnan(values[2]))
    shown = np.sort(known[np.argsort(values[4, known], kind="stable")][:limit])
    estimate, se, lower, upper, _ = values[:, shown]

    # One very long interval would otherwise flatten all the others.
    ends = np.array([lower, upper])
    near = np.clip(ends, estimate - _REACH * se, estimate + _REACH * se)
    span = np.concatenate([[0], estimate, near[np.isfinite(near)]])
    margin = 0.05 * (np.ptp(span) or 1)
    left, right = span.min() - margin, span.max() + margin

    ax, rows = axes_or_new(ax), np.arange(len(shown))
    ax.axvline(0, color="0.6", linewidth=0.8)
    colour = ax.plot(estimate, rows, "o")[0].get_color()
    ax.hlines(rows, *np.clip(ends, left, right), color=colour)
    for beyond, edge, arrow in (lower < left, left, "<"), (upper > right, right, ">"):
        ax.plot(np.full(beyond.sum(), edge), rows[beyond], arrow, color=colour, clip_on=False)
    ax.set_yticks(rows, [literal(result.terms[-p:][j]) for j in shown])
    ax.set(xlim=(left, right), ylim=(max(len(shown), 1) - 0.5, -0.5))
    ax.set_xlabel(f"coefficient, with its {100 * level:g}% interval")
    return ax
