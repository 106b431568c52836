"""A folder of finished pieces of comparisons. Each is written once, whole, and never changed."""

import hashlib
import io
import json
import os
import time
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxreg.inputs import warn
from jaxreg.studies._files import replacing

_FORMAT, _VERSION = "jaxreg comparison", 1
_PREFIX = "piece-"
# Writes are spaced by this share of the time run so far, within these bounds in seconds.
_SHARE, _SOONEST, _LATEST = 0.02, 0.5, 30


class Stamp(NamedTuple):
    """What made a piece. Digests compare only under the same `tracer`.

    Attributes:
        key, method: The random key in hex, and the method's name.
        program: A digest of the method with its rule of selection.
        metrics: A digest for each name, in the order of the values.
        generators: A digest for each setting's identity.
    """

    key: str
    method: str
    tracer: str
    precision: str
    program: str
    metrics: dict[str, str]
    generators: dict[str, str]

    def difference(self, stored: "Stamp", setting: str) -> str | None:
        """What is known to have changed since `stored`."""
        if self.precision != stored.precision:
            return f"they were computed in {stored.precision}, and this call in {self.precision}"
        if self.tracer != stored.tracer:
            return None
        if self.program != stored.program:
            return "the method, select or the kind of data has changed"
        if self.generators[setting] != stored.generators[setting]:
            return "the generator has changed"
        changed = [n for n, own in self.metrics.items() if stored.metrics.get(n, own) != own]
        return f"the metric {changed[0]!r} has changed" if changed else None


class Piece(NamedTuple):
    """Results of one method, with a row for each fit.

    Attributes:
        settings: Positions in `stamp.generators`.
        values: (rows, metrics).
    """

    stamp: Stamp
    settings: np.ndarray
    replicates: np.ndarray
    values: np.ndarray
    solved: np.ndarray


class Store:
    """Reads the pieces in `folder`, and gathers new ones into files as they come."""

    def __init__(self, folder: str | os.PathLike[str], writes: bool) -> None:
        self.folder, self._writes = Path(folder), writes
        self._waiting: list[list[Piece]] = []
        self._began, self._due, self._failed = time.monotonic(), 0.0, False
        if writes:
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise OSError(
                    f"store {folder} cannot be made a folder: {error.strerror}."
                ) from error

    def __iter__(self) -> Iterator[Piece]:
        for path in sorted(self.folder.glob(f"{_PREFIX}*.npz")):
            if piece := _read(path):
                yield piece

    def add(self, piece: Piece) -> None:
        """Keeps `piece`, on disk within seconds."""
        if not self._writes:
            return
        if self._waiting and self._waiting[-1][0].stamp is piece.stamp:
            self._waiting[-1].append(piece)
        else:
            self._waiting.append([piece])
        if time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        """Writes what waits. If the disk refuses, the work goes on, and the next write retries."""
        try:
            while self._waiting:
                stamps, *arrays = zip(*self._waiting[0], strict=True)
                _write(self.folder, Piece(stamps[0], *map(np.concatenate, arrays)))
                del self._waiting[0]
        except OSError as error:
            if not self._failed:
                self._failed = True
                warn(
                    f"store {self.folder} cannot be written: {error.strerror or error}. The "
                    "comparison goes on and tries again; a later call runs what was not saved.",
                    RuntimeWarning,
                )
        now = time.monotonic()
        self._due = now + min(max(_SHARE * (now - self._began), _SOONEST), _LATEST)


def _write(folder: Path, piece: Piece) -> None:
    used, settings = np.unique(piece.settings, return_inverse=True)
    generators = list(piece.stamp.generators.items())
    stamp = piece.stamp._replace(generators=dict(generators[i] for i in used))
    header = json.dumps({"format": _FORMAT, "version": _VERSION, **stamp._asdict()})
    arrays = piece._replace(settings=settings)._asdict()
    del arrays["stamp"]
    content = io.BytesIO()
    np.savez(content, header=np.frombuffer(header.encode(), np.uint8), **arrays)
    path = folder / f"{_PREFIX}{hashlib.sha256(content.getvalue()).hexdigest()[:24]}.npz"
    with replacing(path, content.getvalue()) as partial:
        partial.replace(path)


def _read(path: Path) -> Piece | None:
    """None for a damaged file, whose checksums or contents are wrong."""
    try:
        with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as file:
            header = json.loads(file["header"].tobytes())
            kind = header.pop("format"), header.pop("version")
            if kind == (_FORMAT, _VERSION):
                return _checked(Piece(Stamp(**header), *(file[n] for n in Piece._fields[1:])))
    except (
        AttributeError,
        EOFError,
        KeyError,
        OSError,
        RuntimeError,
        TypeError,
        ValueError,
        zipfile.BadZipFile,
    ) as error:
        warn(f"{path} is damaged ({error}), so its fits are run again. Delete it.", RuntimeWarning)
        return None
    raise ValueError(
        f"{path} has format {kind[0]!r} version {kind[1]}, and this jaxreg reads {_FORMAT!r} "
        f"version {_VERSION}. Upgrade jaxreg, or name another folder."
    )


def _checked(piece: Piece) -> Piece:
    stamp, *arrays = piece
    rows = len(piece.settings)
    expected = [("i", (rows,))] * 2 + [("f", (rows, len(stamp.metrics))), ("b", (rows,))]
    if [(array.dtype.kind, array.shape) for array in arrays] != expected:
        raise ValueError("its arrays do not match")
    inside = np.isin(piece.settings, range(len(stamp.generators.keys()))) & (piece.replicates >= 0)
    if not inside.all():
        raise ValueError("its rows belong to no setting or replicate")
    return piece
