"""Plots the trace of a search by gradient."""

from typing import TYPE_CHECKING

import numpy as np

from jaxreg.inputs import check_choice
from jaxreg.plot._axes import axes_or_new, check_result, count_by_ones, literal
from jaxreg.selection.tuning.tuner import Tuning

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_IN_LEGEND = 10
# A start this many times further above the best than any step is left off the axis.
_FAR = 4


def tuning(result: Tuning, ax: "Axes | None" = None, *, param: str | None = None) -> "Axes":
    """Draws the criterion at the start and after each step, and marks the best point.

    A start so poor that it would flatten the rest is shown as an arrowhead, with its value.

    Args:
        result: From `jaxreg.tune`.
        ax: Where to draw. The default is a new figure.
        param: The name of a tuned argument, to draw its values instead.
    """
    check_result(result, Tuning, "jaxreg.tune")
    if result.per_output:
        raise ValueError("result has a search for each output. Plot result.history[:, k].")
    if result.status.ndim:
        raise ValueError(
            f"result is a batch of shape {result.status.shape}. Take one with "
            "jax.tree.map(lambda leaf: leaf[i], result)."
        )
    if param is not None:
        check_choice("param", param, list(result.params))
    count = int(result.n_iter) + 1
    history = np.asarray(result.history, float)[:count]
    history = np.where(np.isfinite(history), history, np.nan)
    if np.isnan(history).all():
        raise ValueError("The criterion was never finite, so there is no trace; see its status.")

    ax = axes_or_new(ax)
    if param is None:
        _draw_criterion(ax, history)
    else:
        _draw_values(ax, param, np.asarray(result.param_history[param], float)[:count])
    best = int(np.nanargmin(history))
    label = f"best: {history[best]:.5g}"
    ax.axvline(best, color="0.15", linestyle=":", linewidth=1.1, label=label)
    count_by_ones(ax)
    ax.set_xlabel("step")
    ax.set_ylabel(literal(param or f"criterion ({result.criterion})"))
    ax.set_title(literal(f"tuning {result.fit.method}"))
    ax.legend(fontsize="small", framealpha=0.75, edgecolor="none")
    return ax


def _draw_criterion(ax: "Axes", history: np.ndarray) -> None:
    steps, shown = np.arange(len(history)), history.copy()
    later = history[1:][np.isfinite(history[1:])]
    far = later.size > 1 and history[0] - later.min() > _FAR * np.ptp(later) > 0
    shown[0] = np.nan if far else shown[0]
    (line,) = ax.plot(steps, shown, marker=".", linewidth=1)
    if far:
        top, label = ax.get_xaxis_transform(), f"start: {history[0]:.5g}"
        ax.plot(0, 0.98, "^", color=line.get_color(), transform=top, label=label)
    ax.ticklabel_format(axis="y", useOffset=False)


def _draw_values(ax: "Axes", name: str, values: np.ndarray) -> None:
    columns = values.reshape(len(values), -1)
    if columns.shape[1] > _MOST_IN_LEGEND:
        alpha = float(np.clip(5 / np.sqrt(columns.shape[1]), 0.1, 0.8))
        ax.plot(columns, color="C0", linewidth=0.7, alpha=alpha)
    else:
        labels = [literal(f"{name}[{j}]") for j in range(columns.shape[1])]
        ax.plot(columns, marker=".", linewidth=1, label=labels if values.ndim > 1 else None)
    if columns.min() > 0 and columns.max() > 20 * columns.min():
        ax.set_yscale("log")
