"""The result of a study, which can be stored and merged."""

import dataclasses
import functools
import json
import os
from collections import OrderedDict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxreg.core.table import Table, Tabular, static_field
from jaxreg.studies._tally import Tally

_FORMAT = "jaxreg study"
_FORMAT_VERSION = 1
_LABELS = "title", "x_label", "y_label"


class Span(NamedTuple):
    """Replicates `start` to `stop` − 1 of a key, given as its bits in hex; "" if it was traced."""

    key: str
    start: int
    stop: int


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Study(Tabular):
    """Monte Carlo means and their standard errors: an immutable pytree.

    Attributes:
        x: (L,) the positions along the curves.
        mean, se: For each name, an (L,) curve or a scalar.
        flagged: How many replicates gave NaN or infinity. They are left out of every curve.
        spans: Which replicates were run, as (key, start, stop).
        title, x_label, y_label: Text for tables and plots.
    """

    x: Any
    mean: Mapping[str, Any]
    se: Mapping[str, Any]
    flagged: Any
    spans: tuple[Span, ...] = static_field(())
    title: str = static_field("Study")
    x_label: str = static_field("x")
    y_label: str = static_field("mean")

    @property
    def replicates(self) -> int:
        """How many replicates were run, the flagged ones included."""
        return sum(span.stop - span.start for span in self.spans)

    def merge(self, *others: "Study") -> "Study":
        """The study of all the replicates of this one and `others`, which must not overlap."""
        parts = [self, *others]
        for other in others:
            self._check_same_design(other)
        spans = _joined_spans(span for part in parts for span in part.spans)
        tallies = {
            name: functools.reduce(Tally.joined, [part._tally(name) for part in parts])
            for name in self.mean
        }
        mean, se = estimates(tallies, np)
        flagged = sum(int(part.flagged) for part in parts)
        return dataclasses.replace(self, mean=mean, se=se, flagged=np.int64(flagged), spans=spans)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes JSON for `Study.load`. The file is replaced whole or not at all."""
        record = {
            "format": _FORMAT,
            "version": _FORMAT_VERSION,
            **{label: getattr(self, label) for label in _LABELS},
            "spans": [span._asdict() for span in self.spans],
            "flagged": int(self.flagged),
            "x": _to_json(self.x),
            "mean": {name: _to_json(curve) for name, curve in self.mean.items()},
            "se": {name: _to_json(curve) for name, curve in self.se.items()},
        }
        partial = Path(f"{os.fspath(path)}.{os.getpid()}.partial")
        try:
            partial.write_text(json.dumps(record) + "\n", encoding="utf-8")
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Study":
        """Reads a file that `save` wrote."""
        try:
            record = json.loads(Path(path).read_text(encoding="utf-8"))
            if (record["format"], record["version"]) == (_FORMAT, _FORMAT_VERSION):
                return _from_record(record)
            stored_as = f"{record['format']!r} version {record['version']}"
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"{path} is not a stored study, or is damaged. Pass a JSON file from Study.save."
            ) from error
        raise ValueError(
            f"{path} has format {stored_as}, and this jaxreg reads {_FORMAT!r} version "
            f"{_FORMAT_VERSION}. Upgrade jaxreg."
        )

    def _tally(self, name: str) -> Tally:
        mean, se = np.asarray(self.mean[name], float), np.asarray(self.se[name], float)
        tally = Tally.from_estimates(self.replicates - int(self.flagged), mean, se)
        return tally._replace(mean=np.broadcast_to(tally.mean, mean.shape))

    def _check_same_design(self, other: Any) -> None:
        if not isinstance(other, Study):
            raise TypeError(f"Only a Study can be merged, not a {type(other).__name__}.")
        shapes = [{name: np.shape(v) for name, v in s.mean.items()} for s in (self, other)]
        if self.title != other.title:
            difference = f"titles, {self.title!r} and {other.title!r}"
        elif shapes[0] != shapes[1]:
            difference = f"curves, {shapes[0]} and {shapes[1]}"
        elif np.shape(self.x) != np.shape(other.x) or not np.allclose(self.x, other.x, 1e-6, 0):
            difference = "x"
        else:
            return
        raise ValueError(f"These are not parts of one study: they have different {difference}.")

    def _has_values(self) -> bool:
        return super()._has_values() and np.ndim(self.flagged) == 0

    def _title(self) -> str:
        return f"{self.title}: {self.replicates:,} replicates, {int(self.flagged):,} flagged"

    def _table(self) -> Table:
        columns = [(self.x_label, self.x)]
        for name in self.mean:
            columns += [(name, self.mean[name]), (f"{name}_se", self.se[name])]
        values = [np.broadcast_to(column, np.shape(self.x)) for _, column in columns]
        return Table([header for header, _ in columns], values, range(len(self.x)))

    def _cells(self) -> list[list[str]]:
        """A row for each curve, since all the numbers of several curves do not fit a screen."""
        x = np.asarray(self.x)
        headers = ["first", "lowest", f"at {self.x_label}", "last"] if len(x) > 1 else ["mean"]
        lines = [["", *headers]]
        for name in self.mean:
            mean, se = (np.broadcast_to(part[name], x.shape) for part in (self.mean, self.se))
            lowest = np.argmin(mean)
            first, best, last = (f"{mean[i]:.4g} ± {se[i]:.2g}" for i in (0, lowest, -1))
            lines.append([name, first, best, f"{x[lowest]:.4g}", last][: 1 + len(headers)])
        return lines


def estimates(tallies: Mapping[str, Tally], xp: Any) -> tuple[Any, Any]:
    """The means and the standard errors by name, in an order that JAX does not sort."""
    pairs = {name: tally.estimates(xp) for name, tally in tallies.items()}
    mean, se = (OrderedDict((name, pair[i]) for name, pair in pairs.items()) for i in (0, 1))
    return mean, se


def _joined_spans(spans: Iterable[Span]) -> tuple[Span, ...]:
    joined: list[Span] = []
    for span in sorted(spans):
        if not span.key:
            raise ValueError(
                "A study whose key was traced cannot be merged, since its replicates might repeat "
                "another's. Run it outside jit, or close over the key."
            )
        if not joined or joined[-1].key != span.key or joined[-1].stop < span.start:
            joined.append(span)
        elif joined[-1].stop == span.start:
            joined[-1] = joined[-1]._replace(stop=span.stop)
        else:
            raise ValueError(
                f"Replicates {span.start} to {min(span.stop, joined[-1].stop) - 1} of one key "
                "would count twice. Give each part its own start, or its own key."
            )
    return tuple(joined)


def _to_json(array: Any) -> Any:
    """Nested lists with None for NaN, which JSON lacks."""
    return np.where(np.isfinite(array), np.asarray(array, object), np.array(None)).tolist()


def _from_record(record: Mapping[str, Any]) -> Study:
    x = np.array(record["x"])
    mean, se = (
        OrderedDict((name, np.array(record[part][name], float)) for name in record["mean"])
        for part in ("mean", "se")
    )
    spans = tuple(Span(str(s["key"]), int(s["start"]), int(s["stop"])) for s in record["spans"])
    labels = {label: str(record[label]) for label in _LABELS}
    study = Study(x, mean, se, np.int64(record["flagged"]), spans, **labels)
    shapes = {curve.shape for curve in (*mean.values(), *se.values())}
    if x.ndim != 1 or not shapes <= {(), x.shape} or not 0 <= study.flagged <= study.replicates:
        raise ValueError("Its parts do not agree.")
    return study
