"""A range of a user's replicates, as work for the batch runner."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.tree_util import Partial

from jaxreg.inputs import check_count, check_flag, load_placement
from jaxreg.runtime import Placement, Runner, Work, check_key, on_accelerator, splittable
from jaxreg.shapes import Key, PyTree, Scalar
from jaxreg.studies._fingerprint import (
    Fingerprint,
    digest_of_program,
    digest_of_values,
    key_text,
    tracer_name,
)

MAX_REPLICATES = 2**31 - 1


class Job(NamedTuple):
    """The checked arguments of a run."""

    fn: Callable[..., PyTree]
    key: Array
    numbers: range
    numbered: bool
    placement: Placement

    @property
    def work(self) -> Work:
        """The replicates, whose inputs are the key and whatever a `Partial` binds."""
        function = self.fn
        bound: PyTree = (), {}
        if isinstance(self.fn, Partial):
            # A `Partial` hides a `functools.partial` in a wrapper that is new each time.
            inner: Callable[..., PyTree] = getattr(self.fn.func, "fun", self.fn)
            wrapped = isinstance(inner, functools.partial) and self.fn.func == Partial(inner).func
            function, bound = inner if wrapped else self.fn.func, (self.fn.args, self.fn.keywords)
        inputs = splittable(self.key), *bound
        return Work(function, _Replicate(self.numbered), inputs, self.numbers, bound=any(bound))

    def runner(self) -> Runner:
        """The compiled job, for an eager caller."""
        runner = Runner(self.work, self.placement, "replicates")
        if not jax.tree.leaves(runner.shapes):
            raise ValueError("fn returned no arrays. It must return an array or a pytree of them.")
        return runner

    def fingerprint(self, runner: Runner) -> Fingerprint:
        """What tells this job's function from another."""
        bound = self.work.inputs[1:]
        tracer = tracer_name(self.key, self.placement.mesh is not None, on_accelerator())
        return Fingerprint(digest_of_values(bound), digest_of_program(runner.trace, bound), tracer)

    def check_processes_agree(self, skip: int = 0) -> None:
        """Raises unless all the processes of the mesh are about to run the same replicates."""
        numbers = self.numbers[skip:]
        if not processes_agree(self.placement, lambda: f"{key_text(self.key)} {numbers}"):
            raise ValueError(
                "The processes of the mesh were asked for different replicates. Give each the same "
                "key, n and start, and a checkpoint that all of them can read."
            )


@dataclasses.dataclass(frozen=True)
class _Replicate:
    numbered: bool

    def __call__(self, function: Callable[..., PyTree], inputs: PyTree, number: Scalar) -> PyTree:
        key, args, keywords = inputs
        own = jax.random.fold_in(key, number), number
        return function(*args, *own[: 1 + self.numbered], **keywords)


def is_writer(placement: Placement) -> bool:
    """Of the processes that share a job, only the first writes."""
    return placement.mesh is None or placement.mesh.devices[0].process_index == jax.process_index()


def processes_agree(placement: Placement, describe: Callable[[], str]) -> bool:
    """Whether every process of the mesh describes its work alike. All wait here for the last."""
    if placement.mesh is None or not placement.mesh.is_multi_process:
        return True
    from jax.experimental.multihost_utils import process_allgather

    own = np.frombuffer(hashlib.sha256(describe().encode()).digest(), np.uint32)
    return bool((process_allgather(own) == own).all())


def load_job(
    fn: Callable[..., PyTree],
    key: Key,
    n: int,
    start: int,
    numbered: bool,
    batch_size: int | None,
    mesh: Mesh | None,
    progress: bool | None,
) -> Job:
    """Checks the arguments that `replicate` and `studies.run` share."""
    if not callable(fn):
        raise TypeError(f"fn must be a function of a random key, not {fn!r}.")
    check_key(key)
    n, start = check_count("n", n), check_count("start", start, minimum=0)
    if start + n > MAX_REPLICATES:
        raise ValueError(
            f"One key has {MAX_REPLICATES:,} replicates, but start + n is {start + n:,}. "
            "Run the rest with another key."
        )
    numbers, numbered = range(start, start + n), check_flag("numbered", numbered)
    return Job(fn, key, numbers, numbered, load_placement(mesh, batch_size, progress))
