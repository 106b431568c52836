"""Pytrees made of dataclasses."""

import dataclasses
from typing import Any, dataclass_transform

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxreg.shapes import Loaded, PyTree


@dataclass_transform()
class Node:
    """Makes each subclass a dataclass and a pytree, so that new values never recompile.

    Attributes are traced, except for fields declared with `metadata={"static": True}`.
    """

    def __init_subclass__(cls) -> None:
        dataclass: Any = dataclasses.dataclass(cls, init="__init__" not in vars(cls), eq=False)
        static = {f.name for f in dataclasses.fields(dataclass) if f.metadata.get("static")}

        def flatten(node: Node) -> tuple[Any, Any]:
            traced = {name: value for name, value in vars(node).items() if name not in static}
            fixed = tuple(item for item in vars(node).items() if item[0] in static)
            return tuple(traced.values()), (tuple(traced), fixed)

        def unflatten(layout: Any, values: Loaded) -> Node:
            node, (names, fixed) = object.__new__(cls), layout
            vars(node).update(zip(names, values, strict=True), **dict(fixed))
            return node

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)


def static_field(default: object) -> Any:
    """A dataclass field that JAX treats as part of the pytree's structure."""
    return dataclasses.field(default=default, metadata={"static": True})


def is_floating(leaf: object, weak: bool = True) -> bool:
    """Whether `leaf` is an array of floats or, if `weak` ones count, a Python float."""
    if not hasattr(leaf, "dtype") or getattr(leaf, "weak_type", False):
        return weak and jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def in_precision(tree: PyTree, dtype: DTypeLike) -> PyTree:
    """`tree` with its floating-point leaves in `dtype`."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype) if is_floating(leaf) else leaf, tree)
