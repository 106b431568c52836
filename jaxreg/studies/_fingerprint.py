"""Tells one experiment from another, so that their replicates are never mixed."""

import functools
import hashlib
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxprs_in_params

from jaxreg.runtime import is_concrete, is_key, thread_settings
from jaxreg.shapes import Key, PyTree

_DIGITS = 32
# These parameters of an operation hold names, places or derivative rules, not what it computes.
_INCIDENTAL = re.compile(r"name$|.*(shardings?|layouts|mesh|thunk|_fun|rule)$|bwd$|out_trees$")
# Another version or device rounds otherwise, which moves a replicate by less than this.
_ROUND_OFF = 1e-3


class Fingerprint(NamedTuple):
    """What a study knows of the function that made it.

    Attributes:
        values: A digest of the values that a `Partial` binds.
        program: A digest of the traced function, with the arrays that it closes over.
        tracer: The versions and settings that traced it. Programs compare only within one.
        key, number, sample: One replicate and its results, flattened, for comparing across tracers.
    """

    values: str
    program: str
    tracer: str
    key: str = ""
    number: int | None = None
    sample: tuple[float, ...] = ()

    def difference(self, other: "Fingerprint") -> str | None:
        """How the experiments are known to differ, as the object of "they have"."""
        if self.values != other.values:
            return "different bound values"
        if self.tracer == other.tracer and self.program != other.program:
            return "different functions, or functions that read different values"
        return None

    def matches_sample(self, sample: Iterable[float]) -> bool:
        """Whether replicate `number`, computed again, gave the same results."""
        return agree(np.array(list(sample)), np.array(self.sample))


def agree(new: np.ndarray, old: np.ndarray) -> bool:
    """Whether two runs of one replicate differ only by the round-off of a version or device."""
    floor = _ROUND_OFF**2 * np.abs(old[np.isfinite(old)]).max(initial=0)
    new = np.where(np.isfinite(new), new, np.nan)
    return new.shape == old.shape and np.allclose(new, old, _ROUND_OFF, floor, equal_nan=True)


def calls_host(jaxpr: Jaxpr) -> bool:
    """Whether some value comes from a call back to Python, whose code no digest covers."""
    return any(
        (step.primitive.name.endswith("callback") and bool(step.outvars))
        or any(map(calls_host, jaxprs_in_params(step.params)))
        for step in jaxpr.eqns
    )


@functools.cache
def _release() -> str:
    """A digest of jaxreg's source, which changes between commits that share a version number."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return _digest(file.read_text(encoding="utf-8") for file in files)[:12]


def tracer_name(key: Key, on_mesh: bool, side_by_side: bool) -> str:
    """All that may change a function's program without changing the function."""
    settings = thread_settings()
    parts = [f"jaxreg {_release()}", f"jax {jax.__version__}", jax.default_backend()]
    parts += [str(settings[name]) for name in ("enable_x64", "default_matmul_precision")]
    return ", ".join(
        parts
        + ["raw key"] * (not is_key(key))
        + ["mesh"] * on_mesh
        + ["side by side"] * side_by_side
    )


def key_text(key: Key) -> str:
    """The key's bits in hex; "" if it is traced."""
    if not is_concrete(key):
        return ""
    with jax.core.eval_context():
        return "".join(f"{word:08x}" for word in np.asarray(jax.random.key_data(key)))


def digest_of_values(tree: PyTree) -> str:
    """Of a pytree's arrays, at float32's precision, so that 64-bit mode does not change it."""

    def narrowed(leaf: Array) -> np.ndarray:
        with np.errstate(all="ignore"):
            array = _on_host(leaf)
            return array.astype(np.float32) if array.dtype.kind in "if" else array

    return _digest(_describe(narrowed(leaf), {}) for leaf in jax.tree.leaves(tree))


def digest_of_program(trace: PyTree, bound: PyTree) -> str:
    """Of a function's jaxpr and constants, and exactly of the values that it is called with."""
    exact = [_on_host(leaf) for leaf in jax.tree.leaves(bound)]
    return _digest([_describe(trace, {}), _describe(exact, {})])


def _describe(value: object, seen: dict[int, tuple[Jaxpr, str]]) -> str:
    """Text that depends on what `value` holds, and not on the process that holds it."""
    # In later releases of JAX the two classes are one, and a Jaxpr may hold constants.
    if isinstance(value, ClosedJaxpr | Jaxpr):
        jaxpr = value.jaxpr if isinstance(value, ClosedJaxpr) else value
        if id(jaxpr) not in seen:
            seen[id(jaxpr)] = jaxpr, _digest(_lines(jaxpr, seen))
        constants = list(filter(is_concrete, getattr(value, "consts", ())))
        return seen[id(jaxpr)][1] + _describe(constants, seen)
    if isinstance(value, Mapping):
        return _describe(sorted(value.items(), key=lambda item: str(item[0])), seen)
    if isinstance(value, set | frozenset):
        return str(sorted(_describe(item, seen) for item in value))
    if isinstance(value, list | tuple):
        return str([_describe(item, seen) for item in value])
    if not isinstance(value, type) and hasattr(value, "dtype") and hasattr(value, "__array__"):
        array = _on_host(value)
        return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
    if callable(value) and not isinstance(value, type):
        return "function"
    return re.sub(r"0x[0-9a-fA-F]+", "", str(value))


def _lines(jaxpr: Jaxpr, seen: dict[int, tuple[Jaxpr, str]]) -> Iterable[str]:
    numbers: dict[Var, int] = {}

    def names(variables: Iterable[Var | Literal]) -> list[str | int]:
        return [
            _describe(v.val, seen)
            if isinstance(v, Literal)
            else numbers.setdefault(v, len(numbers))
            for v in variables
        ]

    yield str(names([*jaxpr.constvars, *jaxpr.invars]))
    for step in jaxpr.eqns:
        params = {key: value for key, value in step.params.items() if not _INCIDENTAL.match(key)}
        operands, results = names(step.invars), names(step.outvars)
        yield f"{step.primitive.name}{operands}{results}{_describe(params, seen)}"
    yield str(names(jaxpr.outvars))


def _on_host(leaf: object) -> np.ndarray:
    if isinstance(leaf, Array) and is_key(leaf):
        leaf = jax.random.key_data(leaf)
    return np.asarray(leaf)


def _digest(parts: Iterable[str]) -> str:
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:_DIGITS]
