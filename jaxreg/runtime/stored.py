"""Finds a program on disk by its arguments, without tracing it.

JAX's own cache is keyed by the traced program, and tracing is half of a first call. A key here
stands for the same program only because all of its code is this package's, whose source it covers.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import secrets
import tempfile
import types
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable

from jaxreg.shapes import Keywords, Options, PyTree

Program = Callable[[Options], PyTree]

_PACKAGE = Path(__file__).parents[1]
_VERSIONED = "jax", "jaxlib", "numpy", "optax"
_FIXED_MODULES = {"jaxreg", "builtins", "collections", "copyreg", "functools", *_VERSIONED}
_DIGEST_BYTES = hashlib.sha256().digest_size
_UNPICKLABLE = pickle.PickleError, TypeError, ValueError, AttributeError, RecursionError
# Those that `enable_cache` has found private.
private_folders: set[str] = set()


def may_be_stored(leaves: list[object]) -> bool:
    """Whether the cache is on, and an eager call on these arrays runs plainly on the first CPU."""
    config = jax.config
    if config.jax_compilation_cache_dir not in private_folders:  # type: ignore[attr-defined]
        return False
    unusual = "default_device", "debug_nans", "debug_infs", "disable_jit"
    return (
        config.jax_enable_compilation_cache  # type: ignore[attr-defined]
        and not any(getattr(config, f"jax_{name}") for name in unusual)
        and jax.default_backend() == "cpu"
        and jax.process_count() == 1
        and jax.sharding.get_abstract_mesh().empty
        and not any(getattr(leaf, "committed", False) for leaf in leaves)
    )


def stored(body: Program, options: Keywords, key: object, traced: Options) -> Program | None:
    """`body`, compiled with these options for arguments like `traced`, from its file if any.

    `key` must determine `body`. The result is None for a program that cannot be stored.
    """
    try:
        name = f"jaxreg-{_digest((key, options))}"
    except _UNPICKLABLE:
        return None
    path = Path(jax.config.jax_compilation_cache_dir, name)  # type: ignore[attr-defined]
    # A file that is missing, damaged or cannot be written costs only a compilation.
    with contextlib.suppress(Exception):
        return _load(path, jax.tree.structure(((traced,), {})))
    inner = jax.jit(body, inline=True)
    if not _survives_pickling(jax.tree.structure(inner.eval_shape(traced))):
        return None

    def fresh(traced: Options) -> PyTree:
        return inner(traced)

    # A program that came from JAX's cache would be saved without its code. A new name misses there.
    fresh.__name__ = f"{body.__name__}_{secrets.token_hex(8)}"
    lowered = jax.jit(fresh).lower(traced)
    compiled = lowered.compile(options)
    with contextlib.suppress(Exception):
        _save(path, compiled, "@lapack_" in lowered.as_text())
    return compiled


def _survives_pickling(results: PyTree) -> bool:
    """A copy of a static field that compares by identity would make later programs recompile."""
    try:
        return pickle.loads(pickle.dumps(results)) == results
    except _UNPICKLABLE:
        return False


def _load(path: Path, given: PyTree) -> jax.stages.Compiled:
    contents = path.read_bytes()
    if hashlib.sha256(contents[_DIGEST_BYTES:]).digest() != contents[:_DIGEST_BYTES]:
        raise ValueError(f"{path} is damaged.")
    executable, results, factorises = pickle.loads(contents[_DIGEST_BYTES:])
    if factorises:
        _link_lapack()
    return serialize_executable.deserialize_and_load(
        executable, given, results, execution_devices=jax.devices()[:1]
    )


def _save(path: Path, compiled: jax.stages.Compiled, factorises: bool) -> None:
    executable, _, results = serialize_executable.serialize(compiled)
    contents = pickle.dumps((executable, results, factorises))
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder, path.name)
        draft.write_bytes(hashlib.sha256(contents).digest() + contents)
        draft.replace(path)


@functools.cache
def _link_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a factorisation, and not on loading one."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))


class _Speller(pickle.Pickler):
    """Writes a value out in full, and refuses one that refers to a user's code."""

    def persistent_id(self, value: object) -> object:
        """A set's order differs between processes."""
        return sorted(value, key=repr) if isinstance(value, set | frozenset) else None

    def reducer_override(self, value: object) -> Any:
        """Our own functions go by their place in the source, with what they close over."""
        if isinstance(value, types.FunctionType):
            file = Path(value.__code__.co_filename)
            if file.is_relative_to(_PACKAGE):
                held = [cell.cell_contents for cell in value.__closure__ or ()]
                place = str(file.relative_to(_PACKAGE)), list(value.__code__.co_positions())
                return tuple, ((place, held, value.__defaults__, value.__kwdefaults__),)
        is_code = isinstance(value, type | types.FunctionType)
        if is_code and str(value.__module__).partition(".")[0] not in _FIXED_MODULES:
            raise pickle.PicklingError(f"{value} may change between processes.")
        return NotImplemented


def _digest(key: object) -> str:
    settings = {k: str(value) for k, value in jax.config.values.items() if "cache" not in k}
    speller = _Speller(text := io.BytesIO())
    # Otherwise the text would show which equal values are one object.
    speller.fast = True
    speller.dump((key, sorted(settings.items()), os.environ.get("XLA_FLAGS"), _installation()))
    return hashlib.sha256(text.getvalue()).hexdigest()


@functools.cache
def _installation() -> tuple[object, ...]:
    """The source, the libraries and the processor, since a home folder may serve many machines."""
    source = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(_PACKAGE.rglob("*.py")))))
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    features = {line for line in lines if line.startswith(("model name", "flags", "Features"))}
    return (
        source.digest(),
        list(map(metadata.version, _VERSIONED)),
        platform.python_version(),
        platform.machine(),
        sorted(features) or platform.node(),
    )
