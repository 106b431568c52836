"""Repeats a random experiment."""

import os
from collections.abc import Callable

from jax import Array
from jax.sharding import Mesh

from jaxreg.runtime import is_eager, run_traced, size_in_bytes
from jaxreg.shapes import PyTree
from jaxreg.studies._runner import load_job


def replicate(
    fn: Callable[..., PyTree],
    key: Array,
    n: int,
    *,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    start: int = 0,
    numbered: bool = False,
) -> PyTree:
    """`fn(jax.random.fold_in(key, i))` for `n` replicate numbers i, stacked on a new first axis.

    The result is the same for any batch size or mesh, up to round-off. Beyond the result, memory
    does not grow with `n`; `studies.run` keeps only means and standard errors.

    Args:
        fn: A JAX function of a key that returns any pytree of arrays. As under `jax.jit`, it is
            traced once, so later changes to the variables it reads are not seen. To pass new
            values without compiling again, bind them with `jax.tree_util.Partial`.
        key: A JAX random key.
        n: The number of replicates.
        batch_size: The most replicates that a device takes at a time. The default follows from
            the size of a replicate and the memory of the device.
        mesh: The devices that share the work. The default is every local accelerator, or every
            core of the CPU.
        progress: Whether to show a bar. The default shows one after two seconds, in a terminal
            or a notebook. There is none under a JAX transformation.
        start: The first replicate number.
        numbered: Whether to call `fn(key, i)`, so that it can index stored data.

    Example:
        >>> import jax, jaxreg
        >>> jaxreg.replicate(lambda key, i: i * i, jax.random.key(0), 4, numbered=True).tolist()
        [0, 1, 4, 9]
    """
    job = load_job(fn, key, n, start, numbered, batch_size, mesh, progress)
    if not is_eager():
        return run_traced(job.work, job.placement)
    runner = job.runner()
    check_fits(n * size_in_bytes(runner.shapes), n)
    job.check_processes_agree()
    return runner.stacked()


def check_fits(size: int, n: int) -> None:
    """Raises if the `size` in bytes of `n` replicates' results exceeds the memory."""
    if not hasattr(os, "sysconf"):
        return
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if size > memory:
        raise ValueError(
            f"The results of {n:,} replicates would take {size / 1e9:,.0f} GB, and this machine "
            f"has {memory / 1e9:,.0f} GB. Return less from fn, or use jaxreg.studies.run, which "
            "keeps only means and standard errors."
        )
