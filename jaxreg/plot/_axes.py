"""What the figures share: making an Axes, and placing a path's models along it."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxreg.core import Fit, shrinks
from jaxreg.inputs import check_choice
from jaxreg.runtime import import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABELS = {
    "lam": "λ",
    "df": "degrees of freedom",
    "s": "shrinkage factor s",
    "arc_length": "L1 arc length",
    "size": "subset size",
}
_WHOLE = frozenset({"size", "components", "rank"})
# Methods often agree along most of a path, where colour alone would hide all but the last.
LINE_STYLES = "-", "--", "-.", ":", (0, (6, 2, 1, 2, 1, 2))


def axes_or_new(ax: "Axes | None") -> "Axes":
    """`ax`, or if it is None, the Axes of a new figure."""
    if ax is None:
        return import_extra("matplotlib.pyplot", extra="plot").subplots(layout="constrained")[1]
    if not hasattr(ax, "plot"):
        raise TypeError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}.")
    return ax


def literal(text: str) -> str:
    """Keeps Matplotlib from reading a pair of dollar signs as mathematics."""
    return text.replace("$", r"\$")


def check_result(result: object, kind: type, source: str) -> None:
    """Raises unless `result` is of the `kind` that `source` returns."""
    if not isinstance(result, kind):
        raise TypeError(
            f"This plot draws a {kind.__name__}, from {source}, not a {type(result).__name__}."
        )


def is_geometric(x: np.ndarray, rtol: float = 1e-3) -> bool:
    """Whether `x` is a grid like that of λ, which a linear axis would crowd against zero."""
    if len(x) < 3 or x.min() <= 0 or x.max() < 10 * x.min():
        return False
    return bool(np.allclose(x[1:] / x[:-1], x[1] / x[0], rtol=rtol))


def count_by_ones(ax: "Axes") -> None:
    """Puts the horizontal ticks at whole numbers."""
    ticker = import_extra("matplotlib.ticker", extra="plot")
    ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


class Abscissa(NamedTuple):
    """Where the models of a path go along the horizontal axis.

    Attributes:
        name: The quantity.
        values: (L,), in the path's own order.
        order: The positions of the models that can be drawn, simplest first.
        logarithmic: Whether the axis is.
    """

    name: str
    values: np.ndarray
    order: np.ndarray
    logarithmic: bool = False

    @property
    def is_whole(self) -> bool:
        """Whether there is no model between two neighbours."""
        return self.name in _WHOLE

    def decorate(self, ax: "Axes") -> None:
        """Labels and scales the axis, with the simplest model on the left."""
        ax.set_xlabel(_LABELS.get(self.name, literal(self.name)))
        shown = self.values[self.order]
        if self.logarithmic and shown.all():
            ax.set_xscale("log")
        elif self.logarithmic and shown.any():
            ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(shown[shown > 0].min())))
        if self.name == "lam":
            ax.xaxis.set_inverted(True)
        if self.is_whole:
            count_by_ones(ax)


def abscissa(path: Fit, against: str | None, coef: np.ndarray) -> Abscissa:
    """The models' positions. Norms and lengths that the fit lacks are those of `coef`, (L, ...)."""
    name = path.param_name if against is None else against
    check_choice("against", name, list(dict.fromkeys([path.param_name, *list(_LABELS)[:4]])))
    param = np.asarray(path.param, float)
    order = np.argsort(-param if shrinks(path) else param, kind="stable")
    flat = coef.reshape(len(coef), -1)
    order = order[np.isfinite(flat[order]).all(1)]
    if order.size == 0:
        raise ValueError("The fit has no valid model to draw; see its status.")
    # A method that measures its arc length is linear between steps, and has λ as a by-product.
    stepped = "arc_length" in path.details

    if name == path.param_name:
        values = param
    elif name == "df":
        values = np.asarray(path.df, float)
    elif name in path.details and path.details[name].ndim == 1:
        values = np.asarray(path.details[name], float)
    elif name == "s":
        norms = np.abs(flat).sum(1)
        values = norms / (norms[order[-1]] or 1)
    elif name == "arc_length":
        values = np.full(len(flat), np.nan)
        values[order] = np.abs(np.diff(flat[order], axis=0, prepend=0)).sum(1).cumsum()
    else:
        raise ValueError(f'{path.method} has no λ for each model. Pass against="df" or "s".')
    order = order[np.isfinite(values[order])]
    return Abscissa(name, values, order, logarithmic=name == "lam" and not stepped)
