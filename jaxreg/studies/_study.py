"""The result of a study, which can be stored and merged."""

import dataclasses
import functools
import itertools
import json
import os
from collections import OrderedDict
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxreg.core import Table, Tabular
from jaxreg.runtime import static_field
from jaxreg.shapes import Loaded, Options, PyTree
from jaxreg.studies._files import replacing
from jaxreg.studies._fingerprint import Fingerprint
from jaxreg.studies._tally import Tally

FORMAT = "jaxreg study"
_FORMAT_VERSION = 2
_LABELS = "title", "x_label", "y_label"
_MAY_OVERFLOW = 1e100

Curves = Mapping[str, Loaded]


class Span(NamedTuple):
    """Replicates `start` to `stop` − 1 of a key, given as its bits in hex; "" if it was traced."""

    key: str
    start: int
    stop: int


class _Impossible(ValueError):
    """A stored value that no study could have."""


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["x", "mean", "se", "flagged"],
    meta_fields=["spans", *_LABELS],
    # Studies of different experiments keep one structure, so that they can be mapped together.
    drop_fields=["_fingerprint"],
)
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

    x: Loaded
    mean: Curves
    se: Curves
    flagged: Loaded | np.int64
    spans: tuple[Span, ...] = static_field(())
    title: str = static_field("Study")
    x_label: str = static_field("x")
    y_label: str = static_field("mean")
    _fingerprint: Fingerprint | None = None

    @property
    def replicates(self) -> int:
        """How many replicates were run, the flagged ones included."""
        return sum(span.stop - span.start for span in self.spans)

    def merge(self, *others: "Study") -> "Study":
        """The study of all the replicates of this one and `others`, which must not overlap."""
        parts = [self, *others]
        for other in others:
            if not isinstance(other, Study):
                raise TypeError(f"Only a Study can be merged, not a {type(other).__name__}.")
        # Each pair of fingerprints may be the one that can be compared.
        known = list({p._fingerprint[:3]: p for p in parts if p._fingerprint}.values())
        for first, second in [
            *((self, other) for other in others),
            *itertools.combinations(known, 2),
        ]:
            if difference := first._difference(second):
                raise ValueError(f"These are not parts of one study: they have {difference}.")
        spans = _joined_spans(span for part in parts for span in part.spans)
        tallies = {
            name: functools.reduce(Tally.joined, [part._tally(name) for part in parts])
            for name in self.mean
        }
        mean, se = estimates(tallies, np)
        flagged = sum(int(part.flagged) for part in parts)
        prints = [part._fingerprint for part in parts if part._fingerprint]
        fingerprint = max(prints, key=lambda each: each.number is not None, default=None)
        return dataclasses.replace(
            self, mean=mean, se=se, flagged=np.int64(flagged), spans=spans, _fingerprint=fingerprint
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes JSON for `Study.load`. The file, or a link's target, is replaced in one step."""
        target = Path(os.path.realpath(path))
        with replacing(target, self._json()) as partial:
            partial.replace(target)

    def _json(self) -> str:
        fingerprint = self._fingerprint
        record = {
            "format": FORMAT,
            "version": _FORMAT_VERSION,
            **{label: getattr(self, label) for label in _LABELS},
            "spans": [span._asdict() for span in self.spans],
            "flagged": int(self.flagged),
            "x": _to_json(self.x),
            "mean": {name: _to_json(curve) for name, curve in self.mean.items()},
            "se": {name: _to_json(curve) for name, curve in self.se.items()},
            "fingerprint": fingerprint
            and fingerprint._asdict() | {"sample": _to_json(fingerprint.sample)},
        }
        return json.dumps(record) + "\n"

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Study":
        """Reads a file that `save` wrote."""
        try:
            record = json.loads(Path(path).read_text(encoding="utf-8-sig"))
            if record["format"] == FORMAT and record["version"] in (1, _FORMAT_VERSION):
                return _from_record(record)
            stored_as = f"{record['format']!r} version {record['version']}"
        except _Impossible as error:
            raise ValueError(f"{path} is damaged: {error}. Run those replicates again.") from None
        except (
            AttributeError,
            KeyError,
            OverflowError,
            RecursionError,
            TypeError,
            ValueError,
        ) as error:
            raise ValueError(
                f"{path} is not a stored study, or is damaged. Pass a JSON file from Study.save."
            ) from error
        raise ValueError(
            f"{path} has format {stored_as}, and this jaxreg reads {FORMAT!r} versions "
            f"1 to {_FORMAT_VERSION}. Upgrade jaxreg."
        )

    def _tally(self, name: str) -> Tally:
        mean, se = np.asarray(self.mean[name], float), np.asarray(self.se[name], float)
        return Tally.from_estimates(self.replicates - int(self.flagged), mean, se)

    def _difference(self, other: "Study") -> str | None:
        """Why the two cannot be parts of one study."""
        shapes = [{name: np.shape(v) for name, v in s.mean.items()} for s in (self, other)]
        if self.title != other.title:
            return f"different titles, {self.title!r} and {other.title!r}"
        if shapes[0] != shapes[1]:
            return f"different curves, {shapes[0]} and {shapes[1]}"
        if np.shape(self.x) != np.shape(other.x) or not np.allclose(self.x, other.x, 1e-6, 0):
            return "different x"
        if self._fingerprint and other._fingerprint:
            return self._fingerprint.difference(other._fingerprint)
        return None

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


def estimates(tallies: Mapping[str, Tally], xp: ModuleType) -> tuple[Curves, Curves]:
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


def _to_json(array: ArrayLike) -> PyTree:
    """Nested lists with None for NaN, which JSON lacks."""
    return np.where(np.isfinite(array), np.asarray(array, object), np.array(None)).tolist()


def _from_record(record: Options) -> Study:
    x = np.array(record["x"])
    mean, se = (
        OrderedDict((name, np.array(record[part][name], float)) for name in record["mean"])
        for part in ("mean", "se")
    )
    spans = tuple(Span(str(s["key"]), s["start"], s["stop"]) for s in record["spans"])
    counts = [record["flagged"], *(end for span in spans for end in span[1:])]
    if not all(type(count) is int and 0 <= count < 2**63 for count in counts):
        raise _Impossible(
            "its spans and its count of flagged replicates must be whole and not negative"
        )
    labels = {label: str(record[label]) for label in _LABELS}
    fingerprint = record["fingerprint"] if record["version"] > 1 else None
    if fingerprint is not None:
        sample = tuple(np.array(fingerprint["sample"], float).tolist())
        fingerprint = Fingerprint(**fingerprint | {"sample": sample})
    study = Study(
        x, mean, se, np.int64(record["flagged"]), spans, **labels, _fingerprint=fingerprint
    )
    _check_possible(study)
    return study


def _check_possible(study: Study) -> None:
    """Raises unless some run could have given these values."""
    for span in study.spans:
        if span.stop <= span.start:
            raise _Impossible(f"a span runs from replicate {span.start} to {span.stop}")
    for before, after in itertools.pairwise(sorted(study.spans)):
        if before.key == after.key and after.start < before.stop:
            raise _Impossible(f"replicate {after.start} is in two spans")
    count = study.replicates - int(study.flagged)
    if count < 0:
        raise _Impossible(f"{study.flagged} of its {study.replicates} replicates are flagged")
    if study.x.ndim != 1 or study.x.dtype.kind not in "biuf" or not np.isfinite(study.x).all():
        raise _Impossible("x is not a list of numbers")
    if not study.mean:
        raise _Impossible("it has no curves")
    for name, mean in study.mean.items():
        se = study.se[name]
        if mean.shape != se.shape or mean.shape not in ((), study.x.shape):
            raise _Impossible(f"the mean and the standard error of {name!r} do not match x")
        if count > 0 and not np.isfinite(mean).all():
            raise _Impossible(f"the mean of {name!r} is null or infinite, for {count} replicates")
        # The squares of huge values overflow, and leave a null that is no damage.
        missing = ~np.isfinite(se) & (np.abs(mean) < _MAY_OVERFLOW) & (count > 1)
        if (se < 0).any() or missing.any():
            raise _Impossible(f"the standard error of {name!r} is negative or null")
