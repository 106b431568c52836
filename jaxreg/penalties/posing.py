"""Turns a penalty, as a user states it, into one on the solver's scale."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.core import Problem
from jaxreg.inputs import Part
from jaxreg.shapes import Coefs, Number, PerColumn, Scalar

if TYPE_CHECKING:
    from jaxreg.penalties.base import Penalty


def _unchanged(coef: Array) -> Array:
    return coef


class Posed(NamedTuple):
    """A problem and its penalty as the solvers take them.

    Attributes:
        may_be_free: Whether some column might be unpenalised.
        to_solver: Takes one model's coefficients to the solver's flat vector.
        from_solver: The reverse, for a path.
        learnt: If the penalty came from the data, the penalty factors that state it.
    """

    problem: Problem
    penalty: "Penalty"
    may_be_free: bool
    to_solver: Callable[[Array], PerColumn] = _unchanged
    from_solver: Callable[[Coefs], Array] = _unchanged
    learnt: PerColumn | None = None

    def for_outputs(self, count: int, together: bool) -> "Posed":
        """The penalty on each of `count` outputs, or on each column's `together`."""

        def from_solver(flat: Coefs) -> Array:
            each = self.from_solver(flat.reshape(len(flat) * count, -1))
            return each.reshape(len(flat), count, -1).mT

        return self._replace(
            penalty=self.penalty.across(count, len(self.problem.diagonal))
            if together
            else self.penalty.for_outputs(count),
            to_solver=lambda coef: jax.vmap(self.to_solver)(coef.T).ravel(),
            from_solver=from_solver,
        )


class Regularizer(Part, abc.ABC):
    """A penalty in the user's terms.

    Attributes:
        df_is_trace: Whether the degrees of freedom are tr ∂ŷ/∂y, and not a count.
        has_faces: Whether it is posed as a `PiecewiseSmooth` penalty.
        reads_rows: Whether posing it needs more of X than the Gram matrix.
    """

    df_is_trace: ClassVar[bool] = False
    has_faces: ClassVar[bool] = False
    reads_rows: ClassVar[bool] = False

    @property
    def joins_outputs(self) -> bool:
        """Whether it is more than a sum over the outputs."""
        return False

    @property
    def unverifiable(self) -> tuple[str, str] | None:
        """What `optimality` cannot check and why, if its fit meets no first-order conditions."""
        return None

    def ridge_needed(self, problem: Problem) -> Scalar | None:
        """The λ of a ridge fit whose magnitudes it needs as `pilot`, unless the loss is squared."""
        return None

    @abc.abstractmethod
    def posed_on(self, problem: Problem, penalty_factor: Array | None) -> Posed:
        """What to solve."""


def without_excluded(problem: Problem, penalty_factor: Array | None) -> tuple[Problem, Number]:
    """The problem with zeros for the columns of infinite factor, and factors that are finite."""
    if penalty_factor is None:
        return problem, 1.0
    kept = jnp.broadcast_to(jnp.isfinite(penalty_factor), problem.diagonal.shape)
    factor = jnp.where(kept, penalty_factor, 1)
    return problem.scaled(kept), factor
