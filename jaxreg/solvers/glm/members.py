"""The working set of the quasi-Newton solver: a fixed number of columns, copied out of X."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.designs import Design
from jaxreg.linalg import divide_or_zero
from jaxreg.runtime import loops
from jaxreg.shapes import Flag, Scalar
from jaxreg.solvers.glm import quasi_newton
from jaxreg.solvers.glm.path import positions_of
from jaxreg.solvers.glm.quasi_newton import Goal, Iterate, Local, Memory

# The tableau has a row for each output and each column of the working set.
_ALWAYS_WHOLE, _MOST_VARIABLES = 256, 2048
_MAX_STEPS = 300


def working_size(rows: int, p: int, outputs: int, curved: bool) -> int:
    """The working set's columns. Only a curved penalty's support outnumbers the rows."""
    wanted = max((4 if curved else 1) * rows + 64, _ALWAYS_WHOLE)
    return min(p, wanted, max(_MOST_VARIABLES // outputs, 1))


class Members(NamedTuple):
    """A `WorkingSet`.

    Attributes:
        chosen, design: Its columns; None if it is all of them.
        full: Whether the support has outgrown it.
    """

    chosen: Array | None
    design: Design | None
    memory: Memory
    full: Flag

    @classmethod
    def of(cls, whole: Local) -> "Members":
        """The first few columns."""
        (rows, p), outputs = whole.design.shape, len(whole.norms) - whole.size
        slots = working_size(rows, p, outputs, whole.penalty.curved)
        index = None if slots == p else jnp.arange(slots, dtype=jnp.int32)
        design = None if index is None else whole.design.restricted(index)
        memory = Memory.blank(whole.norms[: (slots + 1) * outputs], outputs)
        return cls(index, design, memory, jnp.bool_(False))

    def is_missing(self, whole: Local, violation: Array, allowed: Scalar) -> Flag:
        """Whether a column that was left out must enter, and can."""
        if self.chosen is None:
            return False
        return (violation.at[positions_of(whole, self.chosen)].set(0).max() > allowed) & ~self.full

    def solve(
        self, whole: Local, point: Iterate, lam: Scalar, guess: Array, goal: Goal, budget: Scalar
    ) -> tuple[Iterate, "Members", Scalar]:
        """See `WorkingSet`."""
        limit = jnp.where(self.full, 0, jnp.minimum(budget, _MAX_STEPS + 2 * len(self.memory.bend)))
        if self.chosen is None:
            point, memory, steps = quasi_newton.solve(
                whole, lam, point, guess, self.memory, goal, limit
            )
            return point, self._replace(memory=memory), steps
        members = self._swapped(whole, point, lam)
        assert members.chosen is not None
        assert members.design is not None
        index = positions_of(whole, members.chosen)
        penalty = whole.penalty.restricted(index[: whole.size - len(whole.norms)])
        local = Local(whole.smooth, members.design, penalty, whole.norms[index])
        start = point._replace(model=point.model[index], correlation=point.correlation[index])
        end, memory, steps = quasi_newton.solve(
            local, lam, start, guess[index], members.memory, goal, limit
        )
        model = point.model.at[index].set(end.model, unique_indices=True)
        point = end._replace(model=model, correlation=whole.correlate(end.pull))
        return point, members._replace(memory=memory), steps

    def _swapped(self, whole: Local, point: Iterate, lam: Scalar) -> "Members":
        """With the support and the columns nearest to entering, if one of either is outside."""
        assert self.chosen is not None
        size, slots = whole.size, len(self.chosen)
        wanted = (whole.violation(point, lam) > 0) | (point.model != 0)
        needed = wanted.at[positions_of(whole, self.chosen)].set(False).any()

        def choose() -> tuple[Array, Design, Flag]:
            active = whole.penalty.pooled(jnp.abs(point.model[:size])) > 0
            urge = whole.penalty.pooled(whole.violation(point, lam / 4)[:size])
            score = jnp.where(active, jnp.inf, divide_or_zero(urge, urge.max()))
            score = score.reshape(-1, whole.design.shape[1]).max(0).astype(jnp.float32)
            best, index = lax.top_k(score, slots)
            return index, whole.design.restricted(index), jnp.isinf(best[-1])

        index, design, full = loops.once_if(needed, choose, (self.chosen, self.design, self.full))
        secants = jax.tree.map(lambda part: jnp.where(needed, 0, part), self.memory.secants)
        memory = self.memory._replace(secants=secants, debt=jnp.where(needed, 1, self.memory.debt))
        return Members(index, design, memory, full)
