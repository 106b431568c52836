"""Runs several methods on the same simulated data, over a grid of settings."""

import collections
import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxreg.core import Fit
from jaxreg.inputs import check_choice, check_count, load_placement, warn
from jaxreg.runtime import (
    Placement,
    Runner,
    is_eager,
    is_key,
    on_accelerator,
    progress_bar,
    splittable,
)
from jaxreg.runtime.threads import map_in_threads, thread_count
from jaxreg.shapes import Key, Options
from jaxreg.studies._comparison import Comparison
from jaxreg.studies._entries import Entry, by_shape
from jaxreg.studies._files import exiting_on_sigterm
from jaxreg.studies._fingerprint import digest_of_program, key_text, tracer_name
from jaxreg.studies._generators import simulate
from jaxreg.studies._ledger import Account, restore
from jaxreg.studies._pieces import Piece, Stamp, Store
from jaxreg.studies._replicate import check_fits
from jaxreg.studies._runner import is_writer, processes_agree
from jaxreg.studies._scoring import METRICS, NEED_NOISE_VARIANCE, Metrics, Selector, load_metrics
from jaxreg.studies._settings import combinations, identity, labels
from jaxreg.studies._sources import Generator, Simulated, load_sources, scalar_settings

# Only whole batches are saved, so they are kept this short once every core has enough of them.
_SAVED_BATCH, _BATCHES_A_CORE = 16, 8


def compare(
    methods: Mapping[str, Callable[..., Fit]],
    settings: Options | Sequence[Options],
    key: Array,
    replicates: int,
    *,
    generate: Generator = simulate,
    select: str | Selector = "validation",
    metrics: Metrics | None = None,
    store: str | os.PathLike[str] | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Scores every method on the same draws, in every combination of the settings that are lists.

    Each method is compiled once for each shape of data. Replicate i of every setting is drawn from
    `jax.random.fold_in(key, i)`, so a result does not depend on what else is compared.

    Args:
        methods: Functions `method(X, y) -> Fit` by name; set options with `functools.partial`.
            Every model of the Fit is a candidate, whatever its shape.
        settings: The keywords of `generate`, with a list for each that varies. A list of such
            dicts joins their grids.
        key: A JAX random key.
        replicates: How many data sets to draw in each setting.
        generate: A JAX function `generate(key, **setting) -> (X, y, coef, noise_variance)`. It may
            return the covariance of the columns after those.
        select: How one model is picked: "validation", by its loss on as many fresh rows; "oracle",
            by its true risk; "cv", by ten-fold cross-validation; or a function
            `select(path, trial)` of the flattened Fit and a `Trial`, which returns a model or its
            position.
        metrics: Names among "relative_risk", "relative_test_error", "variance_explained",
            "nonzero" and "f_score", or functions `metric(fit, trial)`, in a list or in a dict by
            name. The default is all five, or the three that need no noise variance.
        store: A folder that keeps each finished piece, so that a later call runs only what is
            missing. Pieces from a changed method, generator or metric are refused.
        batch_size, mesh, progress: As in `replicate`.

    Returns:
        A `Comparison`. A metric that is not finite is missing from its own cell, and so are all
        the metrics of a fit with a model that was not solved; the call then warns.

    Example:
        >>> import jax, jaxreg
        >>> settings = {"n": 40, "p": 8, "snr": [0.5, 4.0]}
        >>> table = jaxreg.studies.compare({"ols": jaxreg.ols}, settings, jax.random.key(0), 20)
        >>> table.values.shape
        (2, 1, 5, 20)
    """
    _check_call(methods, select)
    key, replicates = _typed(splittable(key)), check_count("replicates", replicates)
    placement = load_placement(mesh, batch_size, progress)
    grid = combinations(settings, scalar_settings(generate))
    sources = load_sources(generate, grid, key, validates=select not in ("oracle", "cv"))
    if metrics is None:
        other = any(isinstance(s, Simulated) and s.recipe.response != "gaussian" for s in sources)
        metrics = [name for name in METRICS if not (other and name in NEED_NOISE_VARIANCE)]
    measures = load_metrics(metrics)
    fits = len(grid) * len(methods) * replicates
    check_fits(fits * (16 * len(measures) + 32), fits)

    accounts = []
    for variants in by_shape(sources, key):
        for position, (name, method) in enumerate(methods.items()):
            with _noting(name, grid[variants[0].settings[0]]):
                entry = Entry.of(variants, method, select, measures)
            accounts.append(
                Account.open(entry, position, _stamp(entry, name, grid, key), replicates)
            )
    _fill(accounts, key, placement, None if store is None else Store(store, is_writer(placement)))

    values = np.empty((len(grid), len(methods), len(measures), replicates))
    solved = np.empty((len(grid), len(methods), replicates), bool)
    for account in accounts:
        values[account.entry.settings, account.method] = account.values.transpose(0, 2, 1)
        solved[account.entry.settings, account.method] = account.solved
    table = Comparison(tuple(map(labels, grid)), tuple(methods), tuple(measures), values, solved)
    _report(table)
    return table


def _check_call(methods: object, select: object) -> None:
    if not is_eager():
        raise ValueError(
            "compare cannot be used under jit, vmap or grad. Use jaxreg.studies.run there."
        )
    named = isinstance(methods, Mapping) and all(
        isinstance(name, str) and callable(method) for name, method in methods.items()
    )
    if not (named and methods):
        raise TypeError(
            'methods must be a dict from names to functions, such as {"lasso": jaxreg.lasso}, '
            f"not {methods!r}."
        )
    if not callable(select):
        check_choice("select", select, ("validation", "oracle", "cv"))


def _typed(key: Key) -> Key:
    """Raw and typed keys draw the same numbers, and so must have the same digests."""
    return key if is_key(key) else jax.random.wrap_key_data(key, impl="threefry2x32")


@contextlib.contextmanager
def _noting(name: str, setting: Options) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(f"compare was tracing the method {name!r} at {identity(setting)}.")
        raise


def _stamp(entry: Entry, name: str, grid: Sequence[Options], key: Key) -> Stamp:
    settings = (identity(grid[position]) for position in entry.settings)
    return Stamp(
        key=key_text(key),
        method=name,
        tracer=tracer_name(key, False, on_accelerator()),
        precision=entry.variants[0].draw.shapes.X.dtype.name,
        program=entry.choice.digest,
        metrics={name: metric.digest for name, metric in entry.metrics.items()},
        generators=dict(zip(settings, entry.generators(), strict=True)),
    )


def _fill(accounts: Sequence[Account], key: Key, placement: Placement, store: Store | None) -> None:
    """Gets every result, from the store or by running it."""
    if store is not None:
        restore(accounts, store)
    plan = [[*account.stamp[:2], *account.stamp[4:], *account[-2:]] for account in accounts]
    if not processes_agree(placement, lambda: digest_of_program(plan, None)):
        raise ValueError(
            "The processes of the mesh were asked for different fits. Give each the same "
            "arguments, and a store that all of them can read."
        )
    missing = [~account.done for account in accounts]
    most = max(map(np.count_nonzero, missing))
    long = most > _SAVED_BATCH * _BATCHES_A_CORE * thread_count() and not on_accelerator()
    if store is not None and long and placement.batch_size is None:
        placement = placement._replace(batch_size=_SAVED_BATCH)
    if store is None:
        for account, piece in _pieces(accounts, missing, key, placement):
            account.record(piece)
        return
    for account, piece in _pieces(accounts, [a.doubted for a in accounts], key, placement):
        account.confirm(piece, store)
    with exiting_on_sigterm():
        try:
            for account, piece in _pieces(accounts, missing, key, placement):
                account.record(piece)
                store.add(piece)
        finally:
            store.flush()
    # No process may go on to read the store before the first has written it.
    processes_agree(placement, str)


def _pieces(
    accounts: Sequence[Account], wanted: Sequence[np.ndarray], key: Key, placement: Placement
) -> Iterator[tuple[Account, Piece]]:
    """Runs the fits that each account's mask marks, and yields them batch by batch."""
    quiet = placement._replace(progress=False)
    jobs = [(a, np.nonzero(mask)) for a, mask in zip(accounts, wanted, strict=True) if mask.any()]
    if not jobs:
        return
    runners = [account.entry.runner(key, own, numbers, quiet) for account, (own, numbers) in jobs]
    with progress_bar(sum(map(np.count_nonzero, wanted)), "fits", placement.progress) as advance:
        if placement.mesh is None and not on_accelerator():
            _compile(runners)
        for (account, (own, replicates)), runner in zip(jobs, runners, strict=True):
            for numbers, (values, solved) in runner.batches(lambda *batch: batch):
                values = np.where(np.isfinite(values) & solved[:, None], values, np.nan)
                part = slice(numbers.start, numbers.stop)
                yield account, Piece(account.stamp, own[part], replicates[part], values, solved)
                advance(len(numbers))


def _compile(runners: Sequence[Runner]) -> None:
    """Runs an empty batch of each, so that the programs compile on all cores at once."""
    locks = [threading.Lock() for _ in runners]

    def compile_one(position: int) -> None:
        with locks[position]:
            runners[position].run(range(0))

    threads = min(thread_count(), len(runners))
    try:
        collections.deque(map_in_threads(compile_one, range(len(runners)), threads), 0)
    finally:
        # A thread that came back from XLA during Python's exit would abort the process.
        for lock in locks:
            lock.acquire()


def _report(table: Comparison) -> None:
    unsolved = (~table.solved).sum((0, 2))
    undefined = table.missing.sum(0) - unsolved[:, None]
    causes = [
        f"{name!r} did not converge in {count:,}"
        for name, count in zip(table.methods, unsolved, strict=True)
        if count
    ]
    causes += [
        f"{table.metrics[k]!r} of {table.methods[m]!r} is not finite in {undefined[m, k]:,}"
        for m, k in np.argwhere(undefined)
    ]
    if causes:
        warn(
            f"Of {table.solved[:, 0].size:,} data sets, {'; '.join(causes)}. Those values are left "
            "out of their own cells; see the result's missing and solved.",
            RuntimeWarning,
        )
