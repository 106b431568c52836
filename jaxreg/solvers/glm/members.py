"""The working set of the quasi-Newton solver: a fixed number of columns, copied out of X."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.designs import BothWays, Dense, Design
from jaxreg.linalg import LONGEST_SUM, divide_or_zero, is_worth_listing
from jaxreg.runtime import loops
from jaxreg.shapes import Flag, Scalar
from jaxreg.solvers.glm import quasi_newton
from jaxreg.solvers.glm.path import positions_of
from jaxreg.solvers.glm.quasi_newton import Goal, Iterate, Local, Memory

# The tableau has a row for each output and each column of the working set.
_FEWEST_CHOSEN, _ALWAYS_WHOLE, _MOST_VARIABLES = 128, 256, 2048
_MAX_STEPS = 300
# A column is read if it would enter at this share of λ.
_NEARLY = 0.85
# With fewer columns, most are near entering for most of a path.
_FEWEST_SKIPPED_AMONG = 96


def working_size(rows: int, p: int, outputs: int, curved: bool) -> int:
    """The working set's columns. Only a curved penalty's support outnumbers the rows."""
    few = curved or p <= _ALWAYS_WHOLE
    wanted = max((4 if curved else 1) * rows + 64, _ALWAYS_WHOLE if few else _FEWEST_CHOSEN)
    return min(p, wanted, max(_MOST_VARIABLES // outputs, 1))


class Members(NamedTuple):
    """A `WorkingSet`.

    Attributes:
        chosen, design: Its columns; `chosen` is None if it is all of them.
        kept: The variables of the last solve; None if every solve takes all.
        full: Whether the support has outgrown it.
    """

    chosen: Array | None
    design: Design
    memory: Memory
    kept: Array | None
    full: Flag

    @classmethod
    def of(cls, whole: Local) -> "Members":
        """The first few columns."""
        (rows, p), outputs = whole.design.shape, len(whole.norms) - whole.size
        slots = working_size(rows, p, outputs, whole.penalty.curved)
        index = None if slots == p else jnp.arange(slots, dtype=jnp.int32)
        design = _laid_out(
            whole.design if index is None else whole.design.restricted(index), outputs
        )
        memory = Memory.blank(whole.norms[: (slots + 1) * outputs], outputs)
        kept = None if index is None and not _skips(design, outputs) else whole.norms < 0
        return cls(index, design, memory, kept, jnp.bool_(False))

    def is_missing(self, whole: Local, violation: Array, allowed: Scalar) -> Flag:
        """Whether a column that was left out must enter, and can."""
        return self.kept is not None and (~self.kept & (violation > allowed)).any() & ~self.full

    def solve(
        self, whole: Local, point: Iterate, lam: Scalar, guess: Array, goal: Goal, budget: Scalar
    ) -> tuple[Iterate, "Members", Scalar]:
        """See `WorkingSet`."""
        limit = jnp.where(self.full, 0, jnp.minimum(budget, _MAX_STEPS + 2 * len(self.memory.bend)))
        outputs, members, start = len(whole.norms) - whole.size, self, point
        local = whole._replace(design=self.design)
        if self.chosen is not None:
            members = self._swapped(whole, point, lam)
            assert members.chosen is not None
            index = positions_of(whole, members.chosen)
            penalty = whole.penalty.restricted(index[:-outputs])
            local = Local(whole.smooth, members.design, penalty, whole.norms[index])
            start = point._replace(model=point.model[index], correlation=point.correlation[index])
            guess = guess[index]
        kept = jnp.ones(len(guess), bool)
        if _skips(local.design, outputs):
            kept = jnp.pad(local.near_entering(start, _NEARLY * lam), (0, 1), constant_values=True)
            norms, design = jnp.where(kept, local.norms, 0), local.design.only(kept[:-1])
            local = local._replace(design=design, norms=norms)
            start = start._replace(correlation=jnp.where(kept, start.correlation, 0))
        end, memory, steps = quasi_newton.solve(
            local, lam, start, guess, members.memory, goal, limit
        )
        if self.chosen is not None:
            end = end._replace(model=point.model.at[index].set(end.model, unique_indices=True))
            kept = (whole.norms < 0).at[index].set(kept, unique_indices=True)
        if self.kept is not None:
            end, members = (
                end._replace(correlation=whole.correlate(end.pull)),
                members._replace(kept=kept),
            )
        return end, members._replace(memory=memory), steps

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
            return (
                index,
                _laid_out(whole.design.restricted(index), len(whole.norms) - size),
                jnp.isinf(best[-1]),
            )

        index, design, full = loops.once_if(needed, choose, (self.chosen, self.design, self.full))
        secants = jax.tree.map(lambda part: jnp.where(needed, 0, part), self.memory.secants)
        memory = self.memory._replace(secants=secants, debt=jnp.where(needed, 1, self.memory.debt))
        return Members(index, design, memory, self.kept, full)


def _laid_out(design: Design, outputs: int) -> Design:
    """By columns too, if it is large and the float32 sums along them stay short."""
    short = design.dtype == jnp.float64 or len(design) < 4 * LONGEST_SUM
    large = is_worth_listing(design.size) and outputs * design.shape[1] >= _FEWEST_SKIPPED_AMONG
    if isinstance(design, Dense) and short and large:
        return BothWays.of(design)
    return design


def _skips(design: Design, outputs: int) -> bool:
    """Whether its products can leave out the columns that are far from entering."""
    return isinstance(design, BothWays) and outputs == 1
