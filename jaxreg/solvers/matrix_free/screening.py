"""Solves each λ of a path on the columns that are in the model or about to enter."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg.linalg import divide_or_zero, subset
from jaxreg.runtime import has_kernels
from jaxreg.shapes import Flag, Scalar
from jaxreg.solvers.descent.support import on_rung
from jaxreg.solvers.glm.path import positions_of
from jaxreg.solvers.glm.quasi_newton import Goal, Iterate, Local
from jaxreg.solvers.matrix_free import newton

# A column is taken along if it would enter at this share of λ.
_NEARLY = 0.95
# The solver's vectors are short while those fit in this share of the columns, or in about as many
# as there are rows, which a lasso's support cannot outnumber.
_SHORT_SHARE, _LEAST_SLOTS = 4, 64


class Screened(NamedTuple):
    """A `WorkingSet`.

    Attributes:
        kept: The variables of the last solve; None if every solve takes all.
        staleness: How far each column's correlation may be from the one in the `Iterate`, over its
            norm. A column that cannot be near entering is not read again.
    """

    kept: Array | None
    staleness: Array | None = None

    @classmethod
    def of(cls, whole: Local) -> "Screened":
        """Leaving columns out pays only where it makes a product cheaper."""
        pays = whole.design.is_sparse and has_kernels() and whole.design.shape[1] > 2 * _LEAST_SLOTS
        return cls(whole.norms < 0, 0 * whole.norms[: whole.design.shape[1]]) if pays else cls(None)

    def is_missing(self, whole: Local, violation: Array, allowed: Scalar) -> Flag:
        """Whether a column that was left out must enter."""
        return self.kept is not None and (~self.kept & (violation > allowed)).any()

    def solve(
        self, whole: Local, point: Iterate, lam: Scalar, guess: Array, goal: Goal, budget: Scalar
    ) -> tuple[Iterate, "Screened", Scalar]:
        """See `WorkingSet`."""
        if self.kept is None:
            point, steps = newton.solve(whole, lam, point, guess, goal, budget)
            return point, self, steps
        size, p = whole.size, whole.design.shape[1]
        wanted = whole.near_entering(point, _NEARLY * lam)
        members, outputs = subset(wanted.reshape(-1, p).any(0)), len(whole.norms) - size

        def on(slots: int) -> tuple[Iterate, Scalar]:
            chosen, used = (
                members.positions[:slots],
                jnp.arange(slots, dtype=jnp.int32) < members.size,
            )
            index, design = positions_of(whole, chosen), whole.design.restricted(chosen).only(used)
            # On all the columns, the copy would be as large as X.
            design = design.packed() if slots < p else design
            live = jnp.pad(jnp.tile(used, outputs), (0, outputs), constant_values=True)

            def part(values: Array) -> Array:
                return jnp.where(live, values[index], 0)

            penalty = whole.penalty.restricted(index[:-outputs])
            local = Local(whole.smooth, design, penalty, part(whole.norms))
            start = point._replace(model=part(point.model), correlation=part(point.correlation))
            end, steps = newton.solve(local, lam, start, part(guess), goal, budget)
            model = point.model.at[jnp.where(live, index, len(guess))].set(end.model, mode="drop")
            return end._replace(model=model, correlation=point.correlation), steps

        end, steps = on_rung(
            (max(min(len(whole.design) * 5 // 4, p // _SHORT_SHARE), _LEAST_SLOTS), p),
            members.size,
            on,
        )
        kept = jnp.pad(jnp.tile(members.mask, outputs), (0, outputs), constant_values=True)
        correlation, staleness = self._refreshed(whole, point, end, lam, members.mask)
        return end._replace(correlation=correlation), Screened(kept, staleness), steps

    def _refreshed(
        self, whole: Local, old: Iterate, new: Iterate, lam: Scalar, members: Array
    ) -> tuple[Array, Array]:
        """The correlations, exact wherever they could matter, and their staleness."""
        assert self.staleness is not None
        size, outputs = whole.size, len(whole.norms) - whole.size
        moved = divide_or_zero((new.pull - old.pull) ** 2, whole.smooth.problem.w)
        staleness = self.staleness + jnp.sqrt(moved.sum(-1).max())
        slack, known = jnp.tile(staleness, outputs) * whole.norms[:size], old.correlation[:size]
        urge = sum(
            whole.penalty.violation(
                new.model[:size], side * (jnp.abs(known) + slack), _NEARLY * lam
            )
            for side in (1, -1)
        )
        read = members | ~(whole.penalty.pooled(urge) <= 0).reshape(outputs, -1).all(0)  # type: ignore[arg-type]
        fresh = whole._replace(design=whole.design.only(read)).correlate(new.pull)
        is_fresh = jnp.pad(jnp.tile(read, outputs), (0, outputs), constant_values=True)
        return jnp.where(is_fresh, fresh, old.correlation), jnp.where(read, 0, staleness)
