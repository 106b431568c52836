"""Plots coefficients along a path."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxreg.core import Fit
from jaxreg.inputs import Argument, check_count, column_positions
from jaxreg.plot._axes import abscissa, axes_or_new, check_result, literal
from jaxreg.runtime import import_extra
from jaxreg.shapes import ByColumn

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_SCALE = Argument("scale", 0, shape="columns")
_LONGEST_NAME = 24
_LABEL_POINTS = 9
# Beyond this many curves a vector file is slow to open, so they go into it as one image.
_MOST_VECTOR_CURVES = 1000


def path(
    fit: Fit,
    ax: "Axes | None" = None,
    *,
    against: str | None = None,
    labels: int | Sequence[int | str] = 10,
    scale: ByColumn | None = None,
    output: int | None = None,
) -> "Axes":
    """Draws each coefficient along a path, from the simplest model on the left.

    Args:
        fit: A path from any method.
        ax: Where to draw. The default is a new figure.
        against: "lam", "df", "s" (the L1 norm over that of the last model) or "arc_length". The
            default is the method's own parameter.
        labels: How many of the largest curves to colour and name, or the columns themselves, by
            name or position. The others are grey.
        scale: (p,), multiplies the coefficients. `X.std(0)` shows them standardised.
        output: Which column of y, if there were several.
    """
    check_result(fit, Fit, "a method such as jaxreg.lasso")
    if len(fit.shape) != 1:
        raise ValueError(
            f"fit must be one path, but has shape {fit.shape}. Leave out the method's third "
            "argument to get a path, or take one from a batch with fit[i]."
        )
    fit = _one_output(fit, output)
    coef, p = np.asarray(fit.coef, float), fit.coef.shape[1]
    if scale is not None:
        scale = _SCALE.load(scale, float, fit.names, p)
        _SCALE.check(scale, fit.names)
        coef = coef * np.asarray(scale)
    along = abscissa(fit, against, coef)
    x, coef = along.values[along.order], coef[along.order]
    sizes = np.abs(coef).max(0, initial=0)
    if isinstance(labels, int | np.integer):
        largest = np.argsort(-sizes, kind="stable")[: check_count("labels", labels, 0)]
        named = np.sort(largest[sizes[largest] > 0]).tolist()
    else:
        named = column_positions("labels", labels, fit.names, p)

    ax = axes_or_new(ax)
    along.decorate(ax)
    ax.axhline(0, color="0.3", linewidth=0.6, zorder=1.5)
    _draw_unnamed(ax, x, coef[:, np.setdiff1d(np.flatnonzero(sizes), named)])
    style: Any = {"marker": ".", "markersize": 5} if along.is_whole or len(x) == 1 else {}
    names = [literal(_shortened(fit.names[j])) if fit.names else f"x{j}" for j in named]
    lines = [
        ax.plot(x, coef[:, j], label=name, **style)[0] for j, name in zip(named, names, strict=True)
    ]
    if not lines:
        ax.update_datalim(np.column_stack([x, np.zeros_like(x)]))
    ax.set_xmargin(0.01)
    ax.autoscale_view()
    ax.set_ylabel("coefficient" if scale is None else "scaled coefficient")
    ax.set_title(literal(fit.method))
    _name_ends(ax, lines, coef[-1, named])
    return ax


def _one_output(fit: Fit, output: int | None) -> Fit:
    count = fit.coef.shape[2] if fit.coef.ndim == 3 else 1
    if output is None and count > 1:
        raise ValueError(f"The fit has {count} outputs. Choose one, as in output=0.")
    k = 0 if output is None else check_count("output", output, 0)
    if k >= count:
        raise ValueError(f"output is {k}, but the fit's outputs are 0 to {count - 1}.")
    if fit.coef.ndim == 2:
        return fit
    details = {
        name: values[:, k] if name in ("lam", "arc_length") and values.ndim == 2 else values
        for name, values in fit.details.items()
    }
    return dataclasses.replace(fit, coef=fit.coef[..., k], details=details)


def _shortened(name: str) -> str:
    """Cuts the middle out of a long name, since generated names differ at either end."""
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[1 - half :]}"


def _draw_unnamed(ax: "Axes", x: np.ndarray, coef: np.ndarray) -> None:
    count = coef.shape[1]
    if count == 0:
        return
    curves = import_extra("matplotlib.collections", extra="plot").LineCollection(
        np.stack(np.broadcast_arrays(x, coef.T), axis=-1),
        colors="0.55",
        linewidths=0.6,
        alpha=float(np.clip(5 / np.sqrt(count), 0.1, 0.8)),
        rasterized=count > _MOST_VECTOR_CURVES,
        zorder=1,
    )
    ax.add_collection(curves)


def _name_ends(ax: "Axes", lines: list["Line2D"], ends: np.ndarray) -> None:
    """Writes each name in the right margin, as near its curve's end as the others allow."""
    if not lines:
        return
    low, high = ax.get_ylim()
    points = ax.bbox.height * 72 / ax.figure.dpi
    font = min(_LABEL_POINTS, points / (1.2 * len(lines)))
    order = np.argsort(ends, kind="stable")
    heights = _spread((ends[order] - low) / (high - low), 1.2 * font / points)
    for j, height in zip(order, heights, strict=True):
        color = lines[j].get_color()
        ax.annotate(
            str(lines[j].get_label()),
            xy=(1, ends[j]),
            xycoords=ax.get_yaxis_transform(),
            xytext=(14, low + height * (high - low)),
            textcoords=("offset points", "data"),
            arrowprops={"arrowstyle": "-", "color": color, "linewidth": 0.6, "relpos": (0, 0.5)},
            color=color,
            fontsize=font,
            va="center",
        )


def _spread(wanted: np.ndarray, gap: float) -> np.ndarray:
    """Rising positions in [0, 1], near `wanted` and at least `gap` apart."""
    steps = gap * np.arange(len(wanted))
    rest = wanted - steps
    # Less the gaps, they need only rise. The mean of pushing up and pushing down centres a crowd.
    rising = (np.maximum.accumulate(rest) + np.minimum.accumulate(rest[::-1])[::-1]) / 2
    return np.clip(rising, gap / 2, 1 - gap / 2 - steps[-1]) + steps
