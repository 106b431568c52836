"""Plots a comparison of methods, in facets."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxreg.inputs import check_choice
from jaxreg.plot._axes import LINE_STYLES, check_result, is_geometric, literal
from jaxreg.runtime import import_extra
from jaxreg.studies import Comparison
from jaxreg.studies._settings import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANEL_INCHES = 3.0, 2.4
_MARKERS = "os^vD"


def comparison(
    table: Comparison,
    x: str,
    metric: str | None = None,
    *,
    row: str | None = None,
    column: str | None = None,
    where: Mapping[str, Label] | None = None,
    figure: "Figure | None" = None,
) -> "Figure":
    """Draws each method's mean against a setting, with bars of one standard error.

    Args:
        table: From `studies.compare`, or its `differences`.
        x: The setting on the horizontal axis.
        metric: The default is the table's first.
        row, column: The settings that vary between the panels.
        where: One value for each other setting that varies.
        figure: An empty figure to draw in. The default is a new one that suits the panels.

    Returns:
        The figure. Its `axes` are the panels, row by row.
    """
    check_result(table, Comparison, "jaxreg.studies.compare")
    metric = table.metrics[0] if metric is None else metric
    check_choice("metric", metric, table.metrics)
    shown = _shown(table, {"x": x, "row": row, "column": column}, where or {})
    rows, columns, levels = (_levels(table, shown, name) for name in (row, column, x))
    if figure is None:
        pyplot = import_extra("matplotlib.pyplot", extra="plot")
        figure = pyplot.figure(figsize=size_for(len(rows), len(columns)), layout="constrained")
    panels = figure.subplots(len(rows), len(columns), sharex=True, sharey="row", squeeze=False)

    for (i, down), (j, across) in itertools.product(enumerate(rows), enumerate(columns)):
        facet = {name: value for name, value in ((row, down), (column, across)) if name}
        inside = [s for s in shown if _has(table.settings[s], facet)]
        _draw(panels[i, j], table, inside, x, levels, table.metrics.index(metric))
        title = ", ".join(f"{name} = {_text(value)}" for name, value in facet.items())
        panels[i, j].set_title(literal(title), fontsize="medium")
    less = "" if table.baseline is None else f", less that of {table.baseline}"
    for ax in panels[-1]:
        ax.set_xlabel(literal(x))
    figure.supylabel(literal(metric.replace("_", " ") + less), fontsize="medium")
    figure.legend(
        panels[0, 0].containers,
        list(map(literal, table.methods)),
        loc="outside upper center" if figure.get_constrained_layout() else "upper center",
        ncols=4,
        frameon=False,
    )
    return figure


def size_for(rows: int, columns: int) -> tuple[float, float]:
    """The inches of a figure with so many panels."""
    return max(_PANEL_INCHES[0] * columns + 0.6, 6.4), max(_PANEL_INCHES[1] * rows + 0.8, 4.0)


def _shown(
    table: Comparison, roles: Mapping[str, str | None], where: Mapping[str, Label]
) -> list[int]:
    """The settings to draw. Raises if two of them would fall on one point."""
    names = list(dict.fromkeys(name for setting in table.settings for name in setting))
    for role, name in [*roles.items(), *(("A key of where", name) for name in where)]:
        if name is not None or role == "x":
            check_choice(role, name, names)
    shown = [s for s, setting in enumerate(table.settings) if _has(setting, where)]
    if not shown:
        raise ValueError(f"No setting of the table has {dict(where)}.")
    points = {tuple(table.settings[s].get(name or "") for name in roles.values()) for s in shown}
    if len(points) < len(shown):
        others = [n for n in names if n not in roles.values() and len(_levels(table, shown, n)) > 1]
        raise ValueError(
            f"The settings also vary in {', '.join(others)}. Pass each as row or column, or pick "
            f"one value with where={{{others[0]!r}: {table.settings[shown[0]].get(others[0])!r}}}."
        )
    return shown


def _has(setting: Mapping[str, Label], wanted: Mapping[str, Label]) -> bool:
    return all(setting.get(name) == value for name, value in wanted.items())


def _levels(table: Comparison, shown: Sequence[int], name: str | None) -> list[Label]:
    return list(dict.fromkeys(table.settings[s].get(name or "") for s in shown))


def _draw(
    ax: "Axes", table: Comparison, inside: list[int], x: str, levels: list[Label], metric: int
) -> None:
    numeric = all(type(level) in (int, float) for level in levels)
    values = [table.settings[s].get(x) for s in inside]
    places = np.array(values if numeric else list(map(levels.index, values)), float)
    order = np.argsort(places)
    means, errors = (part[inside, :, metric][order].T for part in (table.mean, table.se))
    styles = itertools.cycle(zip(LINE_STYLES, _MARKERS, strict=True))
    for mean, se, (line, marker) in zip(means, errors, styles, strict=False):
        line = line if numeric else "none"
        ax.errorbar(places[order], mean, se, linestyle=line, marker=marker, markersize=3, capsize=2)
    if table.baseline is not None:
        ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    if not numeric:
        ax.set_xticks(range(len(levels)), [literal(_text(level)) for level in levels])
    elif is_geometric(np.sort(np.array(levels, float)), rtol=0.5):
        ax.set_xscale("log")


def _text(label: Label) -> str:
    return f"{label:.3g}" if isinstance(label, float) else str(label)
