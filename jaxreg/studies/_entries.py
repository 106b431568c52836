"""One method on all the settings of one shape: a single program, and what identifies it."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg.core import Fit
from jaxreg.runtime import Placement, Runner, Work, at
from jaxreg.shapes import Key, PyTree, Scalar
from jaxreg.studies._fingerprint import calls_host, digest_of_program
from jaxreg.studies._scoring import Metric, Selector, choose, measure
from jaxreg.studies._sources import Source
from jaxreg.studies._trial import Trial

# Inputs are padded to this times a power of 8, so that most later calls find their program.
_LEAST_FITS, _LEAST_SETTINGS = 4096, 64
# A setting with more elements than this is not worth the memory of padding.
_PADDED_ELEMENTS = 1 << 14
_KEPT_PROGRAMS = 32


class Traced(NamedTuple):
    """A function that is traced once, its result's `shapes`, and a `digest` of what it computes.

    `opaque` is True if it calls back to Python, where no digest can see.
    """

    function: Callable[..., PyTree]
    shapes: PyTree
    digest: str
    opaque: bool

    @classmethod
    def of(cls, function: Callable[..., PyTree], *examples: PyTree) -> "Traced":
        # A new wrapper is traced anew, and so sees what the function reads today.
        staged = jax.jit(lambda *arguments: function(*arguments), inline=True)
        # The runner traces in this context, and so finds the trace that the digest describes.
        with jax.set_mesh(None):
            closed, shapes = jax.make_jaxpr(staged, return_shape=True)(*examples)
        digest = digest_of_program([closed, list(map(str, closed.in_avals))], None)
        return cls(staged, shapes, digest, calls_host(closed.jaxpr))


class Variant(NamedTuple):
    """Settings that differ only in numbers: their positions, and each one's leaves."""

    draw: Traced
    settings: list[int]
    leaves: list[list[np.ndarray]]

    def tables(self) -> list[np.ndarray]:
        """Each leaf with a row for each setting, or one row for a large one that they all share."""

        def table(rows: Sequence[np.ndarray]) -> np.ndarray:
            if rows[0].size <= _PADDED_ELEMENTS:
                return _padded(np.stack(rows), _LEAST_SETTINGS)
            return np.stack(rows[:1] if all(row is rows[0] for row in rows) else rows)

        return [table(rows) for rows in zip(*self.leaves, strict=True)]


def by_shape(sources: Sequence[Source], key: Key) -> list[list[Variant]]:
    """Sorts the settings by the shapes of their data, and within those by their static options."""
    variants: dict[Hashable, Variant] = {}
    for position, source in enumerate(sources):
        leaves, tree = jax.tree.flatten(source)
        leaves = [np.asarray(leaf) for leaf in leaves]
        kind = tree, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        if kind not in variants:
            variants[kind] = Variant(Traced.of(functools.partial(_draw, tree), leaves, key), [], [])
        variants[kind].settings.append(position)
        variants[kind].leaves.append(leaves)
    groups: dict[Hashable, list[Variant]] = {}
    for variant in variants.values():
        shapes, tree = jax.tree.flatten(variant.draw.shapes)
        groups.setdefault((tree, tuple((s.shape, s.dtype) for s in shapes)), []).append(variant)
    return list(groups.values())


@dataclasses.dataclass(frozen=True, eq=False)
class Entry:
    """A method, with its rule of selection and its metrics, on the `variants` of one shape."""

    variants: list[Variant]
    choice: Traced
    metrics: dict[str, Traced]

    @classmethod
    def of(
        cls,
        variants: list[Variant],
        method: Callable[..., Fit],
        select: str | Selector,
        metrics: Mapping[str, Metric],
    ) -> "Entry":
        trial = variants[0].draw.shapes
        choice = Traced.of(functools.partial(choose, method, select), trial)
        traced = {
            name: Traced.of(functools.partial(measure, name, metric), choice.shapes[0], trial)
            for name, metric in metrics.items()
        }
        return cls(variants, choice, traced)

    @functools.cached_property
    def settings(self) -> np.ndarray:
        """The positions of its settings among all."""
        return np.concatenate([variant.settings for variant in self.variants])

    @property
    def opaque(self) -> bool:
        """Whether its digests may miss a change."""
        return any(part.opaque for part in self._parts)

    @property
    def _parts(self) -> list[Traced]:
        return [*(variant.draw for variant in self.variants), self.choice, *self.metrics.values()]

    def generators(self) -> Iterator[str]:
        """A digest of the generator at each of `settings`."""
        for variant in self.variants:
            for leaves in variant.leaves:
                yield digest_of_program(variant.draw.digest, leaves)

    def runner(
        self, key: Key, own: np.ndarray, replicates: np.ndarray, placement: Placement
    ) -> Runner:
        """Runs fit i on replicate `replicates[i]` of setting `self.settings[own[i]]`."""
        counts = [len(variant.settings) for variant in self.variants]
        places = np.array([(v, row) for v, count in enumerate(counts) for row in range(count)])
        fits = _padded(np.column_stack([places[own], replicates]).astype(np.int32), _LEAST_FITS)
        inputs = key, fits, [variant.tables() for variant in self.variants]
        digests = tuple(part.digest for part in self._parts)
        owner = _owner.__wrapped__(digests) if self.opaque else _owner(digests)
        return Runner(Work(owner, _Scores(self), inputs, range(len(own))), placement, "fits")


@dataclasses.dataclass(frozen=True)
class _Scores:
    """The metrics of one fit, and whether it was solved. Its owner tells its programs apart."""

    entry: Entry = dataclasses.field(compare=False)

    def __call__(self, _: object, inputs: PyTree, number: Scalar) -> tuple[Array, Scalar]:
        key, fits, tables = inputs
        variant, row, replicate = at(fits, number)
        own = jax.random.fold_in(key, replicate)

        def draw(variant: Variant, tables: list[Array]) -> Trial:
            return variant.draw.function([at(table, row) for table in tables], own)

        pairs = zip(self.entry.variants, tables, strict=True)
        trial = lax.switch(variant, [functools.partial(draw, *pair) for pair in pairs])
        fit, solved = self.entry.choice.function(trial)
        values = [metric.function(fit, trial) for metric in self.entry.metrics.values()]
        return jnp.stack(values), solved


@functools.lru_cache(_KEPT_PROGRAMS)
def _owner(digests: tuple[str, ...]) -> Callable[[], tuple[str, ...]]:
    """The object with which the runner keeps the programs that have these digests."""
    return lambda: digests


def _draw(tree: jax.tree_util.PyTreeDef, leaves: list[Array], key: Key) -> Trial:
    return jax.tree.unflatten(tree, leaves)(key)


def _padded(rows: np.ndarray, least: int) -> np.ndarray:
    while least < len(rows):
        least *= 8
    return rows[np.minimum(np.arange(least), len(rows) - 1)]
