"""What losses and penalties share: options that set their fields, and a place in a fit."""

import dataclasses
from typing import ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.runtime import Node
from jaxreg.shapes import Options


class Part(Node):
    """A loss or a penalty.

    Attributes:
        option_names: The keywords of a method that set its fields of the same name.
        is_built_in: Whether it is jaxreg's own, and so needs no check of its contract.
    """

    option_names: ClassVar[tuple[str, ...]] = ()
    is_built_in: ClassVar[bool] = False

    @classmethod
    def blank(cls) -> Self:
        """With the class's defaults, none of which is then a leaf."""
        return object.__new__(cls)


class Forgotten(Part):
    """Stands for what a fit could not keep of a user's part: a large field, or an unsaved class."""


PartType = TypeVar("PartType", bound=Part)


def with_fields(part: PartType, fields: Options) -> PartType:
    """A copy with these fields. It calls no constructor, which a user may have written."""
    copy = part.blank()
    vars(copy).update(sorted({**vars(part), **fields}.items()))
    return copy


def with_options(part: PartType, options: Options) -> PartType:
    """A copy with those of `options` that are its own."""
    return with_fields(part, {name: options[name] for name in part.option_names if name in options})


def is_static(part: Part, name: str) -> bool:
    """Whether this field selects what is compiled."""
    fields = dataclasses.fields(part)
    return any(field.name == name and field.metadata.get("static") for field in fields)


def along_path(part: PartType, shape: tuple[int, ...]) -> PartType:
    """`part` as a fit keeps it: its scalars repeated for each model, and without its arrays."""

    def repeated(leaf: Array) -> Array:
        return jnp.full(shape, leaf, jnp.result_type(leaf))

    kept = {}
    for name, value in vars(part).items():
        if is_static(part, name):
            kept[name] = value
        elif not any(map(jnp.ndim, jax.tree.leaves(value))):
            kept[name] = jax.tree.map(repeated, value)
        elif not part.is_built_in:
            kept[name] = Forgotten()
    return with_fields(part.blank(), kept)
