"""What the solvers ask of a penalty."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import loops
from jaxreg.core.linalg import epsilon, matmul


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

        def unflatten(layout: Any, values: Any) -> Node:
            node, (names, fixed) = object.__new__(cls), layout
            vars(node).update(zip(names, values, strict=True), **dict(fixed))
            return node

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)


class Penalty(Node, abc.ABC):
    """A penalty on the coefficients of the standardised columns.

    A subclass lists its parameters as annotated fields, as a dataclass does, and defines `value`
    and `prox`. One that is not convex sets `convex = False`. One whose `prox` acts on each
    element alone, and whose fields are scalars or (p,), may set `separable = True`: it then gets
    coordinate descent, and `step` may be a vector.
    """

    convex: ClassVar[bool] = True
    separable: ClassVar[bool] = False

    @abc.abstractmethod
    def value(self, coef: Array, lam: Array) -> Array:
        """The penalty of `coef`, of shape (p,), at strength `lam`: a scalar."""

    @abc.abstractmethod
    def prox(self, point: Array, lam: Array, step: Array) -> Array:
        """The b that minimises ‖b − point‖² / (2·step) + value(b, lam)."""

    def lam_max(self, correlation: Array) -> Array:
        """The least `lam` at which zero is optimal, given the loss's negative gradient there.

        This default bisects on `prox`. If no `lam` zeroes every coefficient, it returns the
        largest absolute correlation.
        """
        largest = jnp.abs(correlation).max()
        penalty, point, unit = lax.stop_gradient((self, correlation, largest))

        def zeroes(exponent: Array) -> Array:
            return ~penalty.prox(point, unit * jnp.exp2(exponent), jnp.ones_like(unit)).any()

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low + high) / 2
            above = zeroes(middle)
            return jnp.where(above, low, middle), jnp.where(above, middle, high)

        widest = jnp.full_like(unit, 60)
        _, exponent = loops.fori_loop(0, 56, halve, (-widest, widest))
        top = unit * jnp.exp2(exponent)

        # At the root, the first model to leave zero gains exactly its penalty. Holding that model
        # fixed gives the root's derivative.
        first = penalty.prox(point, top * (1 - epsilon(top) ** 0.5), jnp.ones_like(unit))
        gain = matmul(correlation, first) - self.value(first, top)
        rate = jax.jvp(lambda lam: penalty.value(first, lam), (top,), (jnp.ones_like(top),))[1]
        top += ratio_or(gain - lax.stop_gradient(gain), rate, 0)
        return jnp.where(exponent < widest / 2, top, largest)


class Face(NamedTuple):
    """A penalty near a point, where it is smooth in the free coefficients. Arrays are (p,).

    Attributes:
        free: The coefficients that are not held at a kink or a bound.
        anchor: Where the others are held.
        gradient: The gradient in the free coefficients.
        curvature, radial: The Hessian is diag(curvature) less, in each group, radial·radial'.
            `radial` is None for a separable penalty.
    """

    free: Array
    anchor: Array
    gradient: Array
    curvature: Array
    radial: Array | None = None


class PiecewiseSmooth(Penalty):
    """A penalty that describes its kinks, which allows working sets and an active-set method.

    Its `prox` also takes a vector of steps, which is constant within each group.
    """

    @property
    def curved(self) -> bool:
        """Whether it may curve upward, so that a support can outnumber the rows."""
        return self.convex

    @abc.abstractmethod
    def face(self, coef: Array, lam: Array) -> Face:
        """The smooth piece on which `coef` lies."""

    @abc.abstractmethod
    def violation(self, coef: Array, correlation: Array, lam: Array) -> Array:
        """How far each correlation is from the subdifferential: zero at a stationary point."""

    @abc.abstractmethod
    def next_kink(self, coef: Array, direction: Array, lam: Array) -> tuple[Array, Array]:
        """For each coefficient, the step along `direction` that reaches a kink, and that kink."""

    @abc.abstractmethod
    def unpenalized(self, coef: Array) -> Array:
        """Which coefficients have no penalty at any `lam`. Only the shape of `coef` is used."""

    def dual(self, correlation: Array, lam: Array) -> tuple[Array, Array]:
        """A factor in [0, 1] that makes `correlation` dual feasible, and the conjugate there."""
        raise NotImplementedError("Only a convex penalty has a duality gap.")

    def pooled(self, values: Array) -> Array:
        """For each coefficient, the sum of `values` over its group."""
        return values

    def bend(self, face: Face, direction: Array) -> Array:
        """The penalty's Hessian times `direction`."""
        product = face.curvature * direction
        if face.radial is None:
            return product
        return product - face.radial * self.pooled(face.radial * direction)

    def hessian(self, face: Face, index: Array) -> Array:
        """The penalty's Hessian on these coefficients."""
        return jnp.diag(face.curvature[index])


def soft_threshold(values: Array, threshold: Any) -> Array:
    """`values` moved toward zero by `threshold`, and no further."""
    return jnp.where(jnp.abs(values) >= threshold, values - jnp.sign(values) * threshold, 0)


def ratio_or(numerator: Any, denominator: Array, otherwise: float) -> Array:
    """The quotient where `denominator` is positive. Its derivative is finite everywhere."""
    positive = denominator > 0
    return jnp.where(positive, numerator / jnp.where(positive, denominator, 1), otherwise)
