"""Runs a study in constant memory."""

import contextlib
import dataclasses
import functools
import math
import os
import time
from collections import OrderedDict
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxreg.core import Fit
from jaxreg.inputs import align_to_columns, as_array, check_finite, warn
from jaxreg.runtime import Runner, is_eager, run_traced
from jaxreg.shapes import Options, PyTree, Values
from jaxreg.studies._files import exiting_on_sigterm
from jaxreg.studies._fingerprint import key_text
from jaxreg.studies._keeping import save_keeping
from jaxreg.studies._runner import Job, is_writer, load_job
from jaxreg.studies._study import Span, Study, estimates
from jaxreg.studies._tally import Tally

_CHECKPOINT_SECONDS = 30


def run(
    fn: Callable[..., PyTree],
    key: Array,
    n: int,
    *,
    x: Values | None = None,
    title: str = "Study",
    x_label: str = "x",
    y_label: str = "mean",
    checkpoint: str | os.PathLike[str] | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    start: int = 0,
    numbered: bool = False,
) -> Study:
    """The means and standard errors of `replicate(fn, key, n)`, in memory that does not grow.

    The sums are kept on the host in float64. Under a JAX transformation they are JAX arrays
    instead, and every replicate's curves are held at once.

    Args:
        fn: Returns a dict from names to scalars or to vectors of one length. A bare array is
            named "value". A replicate with NaN or infinity anywhere is flagged and left out.
        key, n, batch_size, mesh, progress, start, numbered: As in `replicate`.
        x: The positions along the vectors. Default: 0, 1, 2, ...
        title, x_label, y_label: Text for tables and plots.
        checkpoint: A file that receives the study so far, every 30 seconds and when the run ends
            or gets Ctrl-C or SIGTERM. If it exists, the run continues from it; one from another
            function, or from other bound values, is refused.

    Example:
        >>> import jax, jaxreg
        >>> study = jaxreg.studies.run(lambda key, i: i, jax.random.key(0), 5, numbered=True)
        >>> study
        Study: 5 replicates, 0 flagged
                   mean
        value  2 ± 0.71
    """
    job = load_job(fn, key, n, start, numbered, batch_size, mesh, progress)
    labels = {"title": str(title), "x_label": str(x_label), "y_label": str(y_label)}
    if not is_eager():
        if checkpoint is not None:
            raise ValueError("checkpoint cannot be used under jit, vmap or grad.")
        curves = _named(run_traced(job.work, job.placement))
        shapes = {name: curve.shape[1:] for name, curve in curves.items()}
        return _summary(curves, job.numbers, _blank(shapes, x, labels), key_text(job.key), jnp)

    runner = job.runner()
    shapes = {name: curve.shape for name, curve in _named(runner.shapes).items()}
    blank = _blank(shapes, x if x is None else np.asarray(as_array("x", x)), labels)
    study = _accumulate(runner, job, blank, None if checkpoint is None else Path(checkpoint))
    if study.flagged:
        warn(
            f"{study.flagged:,} of {study.replicates:,} replicates gave NaN or infinity and are "
            "left out of the means. Call jaxreg.replicate with the same arguments to find them.",
            RuntimeWarning,
        )
    return study


def squared_error(fit: Fit, coef: Array) -> Array:
    """‖β̂ − β‖² for each model of `fit`; NaN for one that was not solved, so a study flags it."""
    coef = align_to_columns("coef", coef, fit.names)
    truth, shape = as_array("coef", coef), fit.coef.shape[len(fit.shape) :]
    if truth.shape != shape:
        raise ValueError(f"coef must have the model's shape {shape}, but has shape {truth.shape}.")
    errors = fit.coef - jnp.broadcast_to(truth.astype(fit.coef.dtype), fit.coef.shape)
    return jnp.where(fit.converged, (errors**2).reshape(*fit.shape, -1).sum(-1), jnp.nan)


def _accumulate(runner: Runner, job: Job, blank: Study, checkpoint: Path | None) -> Study:
    key = key_text(job.key)
    fingerprint = job.fingerprint(runner)
    blank = dataclasses.replace(blank, _fingerprint=fingerprint)
    study = blank if checkpoint is None else _resumed(checkpoint, blank, key, job, runner)
    writes = is_writer(job.placement)

    def summarize(numbers: range, results: PyTree) -> Study:
        part = _summary(_named(results), numbers, blank, key, np)
        sampled = fingerprint._replace(
            key=key, number=numbers.start, sample=_first_replicate(results)
        )
        return dataclasses.replace(part, _fingerprint=sampled)

    def save() -> None:
        if checkpoint is not None and writes and (kept := save_keeping(study, checkpoint)):
            warn(f"Another run wrote {checkpoint}; its replicates are in {kept}.", RuntimeWarning)

    saved_at = -math.inf
    with contextlib.nullcontext() if checkpoint is None else exiting_on_sigterm():
        try:
            job.check_processes_agree(skip=study.replicates)
            for part in runner.batches(summarize, skip=study.replicates):
                study = study.merge(part)
                if time.monotonic() - saved_at > _CHECKPOINT_SECONDS:
                    save()
                    saved_at = time.monotonic()
        finally:
            save()
    return study


def _first_replicate(results: PyTree) -> tuple[float, ...]:
    firsts = [np.ravel(curve[0]) for _, curve in sorted(_named(results).items())]
    return tuple(np.concatenate(firsts).astype(float).tolist())


def _resumed(checkpoint: Path, blank: Study, key: str, job: Job, runner: Runner) -> Study:
    if is_writer(job.placement) and not Path(os.path.realpath(checkpoint)).parent.is_dir():
        raise FileNotFoundError(f"The folder of checkpoint {checkpoint} does not exist.")
    if not checkpoint.exists():
        return blank
    stored = Study.load(checkpoint)
    difference = blank._difference(stored)
    mine, theirs = blank._fingerprint, stored._fingerprint
    if (
        not difference
        and mine
        and theirs
        and mine.tracer != theirs.tracer
        and theirs.number is not None
    ):
        again = _first_replicate(runner.run(range(theirs.number, theirs.number + 1)))
        if theirs.key == key and not theirs.matches_sample(again):
            difference = f"different results for replicate {theirs.number}"
    if difference:
        raise ValueError(
            f"checkpoint {checkpoint} is from another experiment, not part of one study with this "
            f"run: they have {difference}. Repeat that run's arguments, or name another file."
        )
    study = blank.merge(stored)
    done = job.numbers[: study.replicates]
    if study.spans not in ((), (Span(key, done.start, done.stop),)):
        raise ValueError(
            f"checkpoint {checkpoint} is from a run with another key or start, or with more "
            "replicates. Repeat that run's arguments, or name another file."
        )
    return study


def _named(results: PyTree) -> Options:
    curves = results if isinstance(results, Mapping) else {"value": results}
    for name, curve in curves.items():
        if not isinstance(name, str) or not hasattr(curve, "dtype"):
            raise TypeError(
                "fn must return an array or a dict from names to arrays, but for "
                f"{name!r} it returned a {type(curve).__name__}. Use jaxreg.replicate for other "
                "results."
            )
        if jnp.issubdtype(curve.dtype, jnp.complexfloating):
            raise TypeError(f"fn must return real numbers, but {name!r} is {curve.dtype}.")
    return curves


def _blank(shapes: Mapping[str, tuple[int, ...]], x: Values | None, labels: Options) -> Study:
    """The study of no replicates."""
    vectors = set(shapes.values()) - {()}
    if len(vectors) > 1 or any(len(shape) > 1 or 0 in shape for shape in vectors):
        raise ValueError(
            f"fn must return scalars or vectors of one length, but its shapes are {shapes}. "
            "Flatten them, or use jaxreg.replicate."
        )
    shape = vectors.pop() if vectors else (1,)
    places = np.arange(shape[0]) if x is None else as_array("x", x)
    if places.shape != shape:
        raise ValueError(f"x must have the curves' shape {shape}, but has shape {places.shape}.")
    check_finite("x", places)
    unknown = OrderedDict((name, np.full(shape, np.nan)) for name, shape in shapes.items())
    return Study(places, unknown, unknown, np.int64(0), **labels)


def _summary(curves: Options, numbers: range, blank: Study, key: str, xp: ModuleType) -> Study:
    values = {
        name: curve if xp is jnp and curve.dtype.kind == "f" else curve.astype(float)
        for name, curve in curves.items()
    }
    finite = [xp.isfinite(value).reshape(len(numbers), -1).all(1) for value in values.values()]
    kept = functools.reduce(xp.logical_and, finite)
    mean, se = estimates({name: Tally.of(value, kept) for name, value in values.items()}, xp)
    spans = (Span(key, numbers.start, numbers.stop),)
    return dataclasses.replace(blank, mean=mean, se=se, flagged=(~kept).sum(), spans=spans)
