"""Reads a y that is more than numbers: class labels, and survival times with their strata."""

import dataclasses
from collections.abc import Hashable

import numpy as np
from jax import Array

from jaxreg.inputs import Data, as_array, check_indexes, column_names, with_fields
from jaxreg.losses.base import Loss
from jaxreg.losses.classes import Binary, Multinomial
from jaxreg.losses.cox import Cox
from jaxreg.losses.residuals import Squared
from jaxreg.runtime import is_concrete
from jaxreg.shapes import Keywords, Loaded, Options, Values

Labels = tuple[Hashable, ...]
_SHOWN = 5


@dataclasses.dataclass(frozen=True)
class Response:
    """y as its loss takes it. `labels` is None if it has none but 0 and 1, or 0 to K − 1."""

    y: Values
    labels: Labels | None = None


def load_response(
    loss: Loss, y: Values, weights: Values | None = None, labels: Labels | None = None
) -> Response:
    """Codes y. `labels` are those of an earlier fit, which y must then keep to."""
    if isinstance(loss, Cox):
        return Response(_times(y))
    if not isinstance(loss, Binary | Multinomial):
        return Response(y)
    if not is_concrete(y):
        return _traced(loss, y)  # type: ignore[arg-type]
    values = _values(y)
    numeric = values.dtype.kind in "iuf"
    if isinstance(loss, Multinomial) and values.ndim == 2 and values.shape[1] > 1:
        return Response(y, labels or column_names(y))
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        # The usual check names the row.
        return Response(y if isinstance(loss, Binary) else np.column_stack([values] * 2))
    counted = values[_counts(weights, len(values))] if values.ndim else values
    if isinstance(loss, Binary) and numeric and labels is None and loss.takes(counted).all():
        return Response(y)
    if values.ndim == 0:
        raise ValueError(f"y must have a label for each row, but is {y!r}.")
    labels = labels or _classes(loss, counted)
    codes = codes_of("y", values, labels, _counts(weights, len(values)))
    if isinstance(loss, Binary):
        return Response(_indexed_like(y, codes.astype(np.int8)), labels)
    coded = (codes.reshape(-1, 1) == np.arange(len(labels))).astype(np.int8)
    return Response(_indexed_like(y, coded), labels)


def reading(loss: Loss, data: Data, offset: Array | None) -> tuple[Loss, Data]:
    """Inside a program: codes two numeric labels, and takes an offset out of least squares."""
    if isinstance(loss, Binary):
        low, high = loss.labels_in(data.y, data.weights)
        labelled = with_fields(loss, {"low": low, "high": high})
        return labelled, data._replace(y=labelled.coded(data.y))
    if isinstance(loss, Squared) and offset is not None:
        return loss, data._replace(
            y=data.y - offset.reshape(len(offset), *[-1] * (data.y.ndim - 1))
        )
    return loss, data


def load_by_row(options: Options, X: Values, y: Values) -> Keywords:
    """The offset and the strata among `options` as numbers, once their rows are known to match."""
    given = {name: options[name] for name in ("offset", "strata") if options.get(name) is not None}
    check_indexes(X=X, y=y, **given)
    if "offset" in given:
        given["offset"] = as_array("offset", given["offset"])
        check_offset(given["offset"])
        given["offset"] = (
            given["offset"].astype(float) if given["offset"].dtype.kind != "f" else given["offset"]
        )
    return given | ({"strata": load_strata(given["strata"])} if "strata" in given else {})


def check_offset(offset: Loaded) -> None:
    """Names the usual cause of an infinite offset."""
    if is_concrete(offset) and offset.ndim and np.isneginf(offset).any():
        rows = np.unique(np.nonzero(np.isneginf(offset))[0])
        raise ValueError(
            f"offset is -inf in row {rows[0]} ({len(rows)} rows in all), as the log of zero "
            "exposure is. Such rows say nothing about a rate: drop them."
        )


def load_strata(strata: Values, labels: Labels | None = None) -> Loaded:
    """A number for each row's stratum: its place among `labels`, or among those that there are."""
    if not is_concrete(strata):
        return as_array("strata", strata)
    values = _values(strata)
    return codes_of("strata", values, labels or levels_of("strata", values)).astype(np.float32)


def levels_of(name: str, given: Values) -> Labels:
    """The distinct values, sorted."""
    values = _values(given)
    distinct = (
        set(values.ravel().tolist()) if values.dtype == object else np.unique(values).tolist()
    )
    if any(map(_is_missing, distinct)):
        row = next(i for i, value in enumerate(values.ravel().tolist()) if _is_missing(value))
        raise ValueError(f"{name} has no label in row {row}. Drop those rows or fill them in.")
    try:
        return tuple(sorted(distinct))
    except TypeError:
        raise TypeError(f"{name} mixes labels of different types. Use numbers or text.") from None


def codes_of(
    name: str, values: np.ndarray, labels: Labels, counts: Loaded | slice = slice(None)
) -> np.ndarray:
    """Each value's place among `labels`. Raises for any other, in the rows that `counts` picks."""
    place = {label: code for code, label in enumerate(labels)}
    levels_of(name, values)
    codes = np.reshape([place.get(value, -1) for value in values.ravel().tolist()], values.shape)
    if (unseen := values[counts][codes[counts] < 0]).size:
        raise ValueError(
            f"{name} has the label {unseen.tolist()[0]!r}, which the fit has not seen. It knows "
            f"{_listed(labels)}."
        )
    return np.maximum(codes, 0)


def _classes(loss: Loss, values: np.ndarray) -> Labels:
    labels = levels_of("y", values)
    if isinstance(loss, Binary) and set(labels) <= {-1, 1} and values.dtype.kind in "if":
        return tuple(np.array([-1, 1], values.dtype).tolist())
    if values.dtype == bool:
        return False, True
    if len(labels) < 2:
        raise ValueError(
            f"y has only one class, {_listed(labels)}, so nothing tells classes apart."
        )
    fractional = values.dtype.kind == "f" and (values != np.round(values)).any()
    if isinstance(loss, Binary) and len(labels) > 2:
        remedy = "Use another loss." if fractional else 'For more, use loss="multinomial".'
        raise ValueError(
            f"y must be {loss.rule} for the {type(loss).__name__} loss, but has {len(labels)} "
            f"values: {_listed(labels)}. {remedy}"
        )
    if fractional and isinstance(loss, Multinomial):
        raise ValueError(f"y must be {loss.rule}, but holds fractions: {_listed(labels)}.")
    return labels


def _traced(loss: Loss, y: Loaded) -> Response:
    if isinstance(loss, Multinomial) and y.ndim == 1:
        raise TypeError(
            "Class labels cannot be traced, because they decide the number of classes. Close over "
            "them, or pass jax.nn.one_hot(y, classes)."
        )
    return Response(y, (False, True) if y.dtype == bool and isinstance(loss, Binary) else None)


def _times(y: Values) -> Values:
    if getattr(getattr(y, "dtype", None), "names", None):
        raise TypeError("y is a structured array. Pass np.column_stack([time, event]).")
    shape = y.shape if hasattr(y, "shape") else as_array("y", y).shape
    if shape[1:] not in ((2,), (3,)):
        raise ValueError(
            "For the Cox loss, y must have the columns time and event, or start, stop and event, "
            f"but has shape {shape}. Pass np.column_stack([time, event])."
        )
    return y


def _values(given: Values) -> np.ndarray:
    if isinstance(given, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(given), None, given.data)  # type: ignore[call-overload]
    values = np.asarray(given)
    if isinstance(given, list | tuple) and values.dtype.kind == "U":
        # NumPy would turn a NaN or a number among the text into more text.
        return np.array(given, object)
    if values.dtype == object and not any(
        isinstance(v, str) or _is_missing(v) for v in values.flat
    ):
        return np.array(values.tolist())
    return values


def _counts(weights: Values | None, rows: int) -> Loaded | slice:
    """The rows that have weight, if the host can tell. Bad weights are explained elsewhere."""
    if weights is None or not is_concrete(weights):
        return slice(None)
    counts = np.asarray(as_array("weights", weights)) > 0
    return counts if counts.shape == (rows,) and counts.any() else slice(None)


def _indexed_like(y: Values, coded: np.ndarray) -> Values:
    """Keeps a pandas index, by which rows are checked against X's."""
    if not hasattr(y, "iloc"):
        return coded
    import pandas

    return (pandas.Series if coded.ndim == 1 else pandas.DataFrame)(coded, y.index)  # type: ignore[union-attr]


def _is_missing(label: object) -> bool:
    return label is None or type(label).__name__ == "NAType" or label != label


def _listed(labels: Labels) -> str:
    return ", ".join(map(repr, labels[:_SHOWN])) + ", …" * (len(labels) > _SHOWN)
