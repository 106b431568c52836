"""What the solvers ask of a penalty."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import Problem
from jaxreg.inputs import with_fields
from jaxreg.linalg import half_digits, matmul, ratio_or
from jaxreg.penalties.posing import Posed, Regularizer, without_excluded
from jaxreg.runtime import loops, static_field
from jaxreg.shapes import Flag, Number, PerColumn, Scalar

# Ridge zeroes nothing, so its grid starts where this much L1 would, as glmnet's does.
RIDGE_GRID_RATIO = 1e-3


class Penalty(Regularizer):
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
        first = penalty.prox(point, top * (1 - half_digits(top)), jnp.ones_like(unit))
        gain = matmul(correlation, first) - self.value(first, top)
        rate = jax.jvp(lambda lam: penalty.value(first, lam), (top,), (jnp.ones_like(top),))[1]
        top += ratio_or(gain - lax.stop_gradient(gain), rate, 0)
        return jnp.where(exponent < widest / 2, top, largest)

    @property
    def convex_here(self) -> Flag:
        """Whether it is convex at these values of its fields."""
        return self.convex

    def posed_on(self, problem: Problem, penalty_factor: Array | None) -> Posed:
        problem, factor = without_excluded(problem, penalty_factor)
        own = getattr(self, "factor", 1.0)
        penalty = self if penalty_factor is None else with_fields(self, {"factor": own * factor})
        return Posed(problem, penalty, may_be_free=penalty_factor is not None or jnp.ndim(own) > 0)

    def for_outputs(self, count: int) -> "Penalty":
        """The sum of this penalty over `count` outputs, laid end to end."""
        if self.separable:
            return jax.tree.map(
                lambda leaf: jnp.tile(leaf, count) if jnp.ndim(leaf) else leaf, self
            )
        return (_EachOutput if self.convex else _EachOutputLocally)(self, count)

    def across(self, count: int, p: int) -> "Penalty":
        """The same penalty, but on the norm of each column's coefficients over `count` outputs."""
        raise ValueError(
            "grouped=True needs the lasso, the elastic net or the group lasso, with no bounds."
        )

    def free_count(self, coef: PerColumn, lam: Scalar) -> Scalar:
        """How many values the data sets: the degrees of freedom, unless those are a trace."""
        return jnp.count_nonzero(coef)


class _EachOutput(Penalty):
    one: Penalty
    count: int = static_field(1)

    def value(self, coef: PerColumn, lam: Scalar) -> Scalar:
        return self._each(self.one.value, coef, lam).sum()

    def prox(self, point: PerColumn, lam: Scalar, step: Array) -> PerColumn:
        return self._each(self.one.prox, point, lam, step).ravel()

    def lam_max(self, correlation: PerColumn) -> Scalar:
        return self._each(self.one.lam_max, correlation).max()

    def free_count(self, coef: PerColumn, lam: Scalar) -> Scalar:
        return self._each(self.one.free_count, coef, lam).sum()

    def _each(self, function: Callable[..., Array], flat: PerColumn, *shared: Array) -> Array:
        return jax.vmap(lambda one: function(one, *shared))(flat.reshape(self.count, -1))


class _EachOutputLocally(_EachOutput):
    convex = False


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

    has_faces = True
    is_built_in = True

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

    def free_count(self, coef: PerColumn, lam: Scalar) -> Scalar:
        return (self.face(coef, lam).free & (coef != 0)).sum(dtype=jnp.int32)

    def restricted(self, index: Array) -> "PiecewiseSmooth":
        """The penalty on these coefficients, with the others at zero."""
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index] if jnp.ndim(leaf) else leaf, self)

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


def soft_threshold(values: Array, threshold: Number) -> Array:
    """`values` moved toward zero by `threshold`, and no further."""
    return jnp.where(jnp.abs(values) >= threshold, values - jnp.sign(values) * threshold, 0)
