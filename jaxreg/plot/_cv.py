"""Plots a cross-validation curve."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxreg.plot._axes import Abscissa, abscissa, axes_or_new, check_result, literal
from jaxreg.selection.cv.curve import CrossValidation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_IN_LEGEND = 8


class _Curve(NamedTuple):
    """The errors at one value of the options in `over`. `chosen` holds both choices' positions."""

    along: Abscissa
    mean: Any
    se: Any
    label: str
    chosen: tuple[int, ...]


def cv(result: CrossValidation, ax: "Axes | None" = None, *, against: str | None = None) -> "Axes":
    """Draws the held-out error with bars of one standard error, and marks `best` and `one_se`.

    With `over`, the curve that holds the best model has the bars, and the others are plain lines.

    Args:
        result: From `jaxreg.cross_validate`.
        ax: Where to draw. The default is a new figure.
        against: As in `path`.
    """
    check_result(result, CrossValidation, "jaxreg.cross_validate")
    if result.best.shape:
        raise ValueError(
            f"result is a batch of shape {result.best.shape}. Take one with "
            "jax.tree.map(lambda leaf: leaf[i], result)."
        )
    if result.per_output:
        raise ValueError(
            "result has a curve for each output. Plot result.mean[:, k] by result.param."
        )
    result = jax.tree.map(np.asarray, result)
    on_grid = result.mean.ndim > len(result.over)
    curves = list(_along_paths(result, against)) if on_grid else [_along_option(result)]

    ax = axes_or_new(ax)
    for curve in curves:
        if curve.chosen:
            curve.along.decorate(ax)
            _draw_chosen(ax, curve)
            continue
        order = curve.along.order
        style: Any = {"label": curve.label} if len(curves) <= _MOST_IN_LEGEND else {"color": "0.75"}
        ax.plot(curve.along.values[order], curve.mean[order], linewidth=1, zorder=1, **style)
    ax.set_ylabel(f"cross-validated {result.measure}")
    ax.set_title(literal(result.path.method))
    ax.legend(fontsize="small", framealpha=0.75, edgecolor="none")
    return ax


def _along_paths(result: CrossValidation, against: str | None) -> Iterator[_Curve]:
    found = False
    for line in np.ndindex(result.mean.shape[:-1]):
        path = jax.tree.map(lambda leaf, line=line: leaf[line], result.path)
        options = {name: values[line][0] for name, values in result.over.items()}
        best = not found and all(np.all(options[k] == v) for k, v in result.best_options.items())
        found |= best
        label = ", ".join(
            f"{name} = {value:.3g}" if value.ndim == 0 else f"{name}[{position}]"
            for (name, value), position in zip(options.items(), line, strict=True)
        )
        chosen = (int(result.best_index), int(result.one_se_index)) if best else ()
        along = abscissa(path, against, path.coef)
        yield _Curve(along, result.mean[line], result.se[line], literal(label), chosen)


def _along_option(result: CrossValidation) -> _Curve:
    """With one model for each value of one option, that option is the axis."""
    if len(result.over) != 1 or next(iter(result.over.values())).ndim != 1:
        raise ValueError(
            "result has no curve to draw. Cross-validate a grid, or leave the grid out to get the "
            "method's default path."
        )
    ((name, values),) = result.over.items()
    best = int(np.argmax(values == result.best_options[name]))
    along = Abscissa(name, np.asarray(values), np.argsort(values))
    return _Curve(along, result.mean, result.se, "", (best,))


def _draw_chosen(ax: "Axes", curve: _Curve) -> None:
    x, order = curve.along.values, curve.along.order
    ax.errorbar(
        x[order],
        curve.mean[order],
        curve.se[order],
        marker="o",
        markersize=2.5 if len(order) > 40 else 4,
        linewidth=1,
        ecolor="0.7",
        elinewidth=0.8,
        label=curve.label or None,
    )
    symbol = "λ" if curve.along.name == "lam" else literal(curve.along.name)
    for name, style, at in zip(("best", "one SE"), (":", "--"), curve.chosen, strict=False):
        label = f"{name}: {symbol} = {x[at]:.3g}"
        ax.axvline(x[at], color="0.15", linestyle=style, linewidth=1.1, label=label)
