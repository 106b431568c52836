"""Stores a study without losing the replicates that its file already holds."""

import hashlib
import os
from pathlib import Path

import numpy as np

from jaxreg.studies._files import replacing
from jaxreg.studies._study import FORMAT, Study


def save_keeping(study: Study, path: Path) -> Path | None:
    """`study.save(path)`. Returns the file beside it that keeps replicates that `study` lacks."""
    target = Path(os.path.realpath(path))
    with replacing(target, study._json()) as partial:
        kept = _keep_what_it_lacks(study, target)
        partial.replace(target)
    return kept


def _contains(study: Study, other: Study) -> bool:
    """Whether every replicate of `other` is surely one of those of `study`."""
    covered = all(
        any(
            s.key and s.key == o.key and s.start <= o.start and o.stop <= s.stop
            for s in study.spans
        )
        for o in other.spans
    )
    if not covered or study._difference(other):
        return not other.spans
    mine, theirs = study._fingerprint, other._fingerprint
    if mine and theirs and mine.key and (mine.key, mine.number) == (theirs.key, theirs.number):
        return mine.matches_sample(theirs.sample)
    if mine and theirs and mine.tracer == theirs.tracer:
        return True
    # With nothing else to go by, the same replicates must at least have the same means.
    return study.spans != other.spans or all(
        np.allclose(mean, other.mean[name], 1e-6, 0, equal_nan=True)
        for name, mean in study.mean.items()
    )


def _keep_what_it_lacks(study: Study, path: Path) -> Path | None:
    """Moves the study at `path` aside, unless `study` holds all of its replicates."""
    stored = path.read_bytes() if path.is_file() else b""
    if FORMAT.encode() not in stored:
        return None
    old = _load_if_sound(path)
    if old is not None and _contains(study, old):
        return None
    # One name serves a growing run, so that two which share a file do not fill its folder.
    run = old and old._fingerprint and (old._fingerprint[:3], [s[:2] for s in old.spans])
    for identity in repr(run).encode(), stored:
        tag = hashlib.sha256(identity).hexdigest()[:8]
        beside = path.with_name(f"{path.stem}.kept-{tag}{path.suffix}")
        earlier = _load_if_sound(beside)
        if old and earlier and _contains(earlier, old):
            return beside
        if not beside.exists() or (old and earlier and _contains(old, earlier)):
            break
    path.replace(beside)
    return beside


def _load_if_sound(path: Path) -> Study | None:
    try:
        return Study.load(path)
    except (OSError, ValueError):
        return None
