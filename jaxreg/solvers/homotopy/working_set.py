"""The columns on which a wide path is being followed, and the test that they were enough."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.linalg import aligned_to, graded, inverse_factor, matmul
from jaxreg.penalties import Lasso
from jaxreg.runtime import loops
from jaxreg.solvers.homotopy.certificate import gaps
from jaxreg.solvers.homotopy.pivots import Terms
from jaxreg.solvers.subsets.refit import restricted


class WorkingSet(NamedTuple):
    """W slots: the index of each one's column (past p if empty), that column (W, n), a tableau."""

    members: Array
    columns: Array
    tableau: Array

    @classmethod
    def empty(cls, rows: int, p: int, dtype: jnp.dtype) -> "WorkingSet":
        """Room for as many active columns as there can be, and for one swap."""
        slots = min(rows + swap_size(rows), p)
        index = p + jnp.arange(slots, dtype=jnp.int32)
        return cls(index, jnp.zeros((slots, rows), dtype), jnp.zeros((slots, slots), dtype))

    def take(self, values: Array) -> Array:
        """Each slot's element of `values`, (..., p)."""
        return values.at[..., self.members].get(mode="fill", fill_value=0)

    def put(self, values: Array, inside: Array | bool) -> Array:
        """`values`, (p,), with each slot's element replaced."""
        return values.at[self.members].set(inside, mode="drop", unique_indices=True)

    def rebuilt(self, place: Array) -> "WorkingSet":
        """With the tableau computed afresh, which sheds the round-off of every earlier pivot."""
        active = jnp.abs(self.take(place)) == 1
        gram = matmul(self.columns, self.columns.T)
        root = inverse_factor(restricted(gram, active))
        # Each row is the vector of one pivot, had the active columns entered in turn.
        pivot_rows = jnp.where(active, -jnp.eye(len(gram), dtype=gram.dtype), gram)
        vectors = matmul(root, jnp.where(active[:, None], pivot_rows, 0))
        tableau = jnp.where((~active)[None] & ~active[:, None], gram, 0) - matmul(
            vectors.T, vectors
        )
        return self._replace(tableau=jnp.where(jnp.isfinite(tableau).all(), tableau, self.tableau))

    def swapped(
        self, place: Array, priority: Array, columns_of: Callable[[Array], Array]
    ) -> "WorkingSet":
        """Replaces the inactive columns of highest `priority` value with those of the lowest."""
        count, active = swap_size(self.columns.shape[1]), jnp.abs(self.take(place)) == 1
        # XLA's fast top-k is for float32. Infinity is kept for what is not to be had.
        priority = jnp.clip(jnp.nan_to_num(priority, nan=1e30), -1e30, 1e30).astype(jnp.float32)
        present = priority.at[self.members].get(mode="fill", fill_value=jnp.inf)
        slots = lax.top_k(jnp.where(active, -jnp.inf, present), count)[1]
        staying = self.members.at[slots].set(len(priority))
        index = lax.top_k(-priority.at[staying].set(jnp.inf, mode="drop"), count)[1]

        new = columns_of(index)
        columns = self.columns.at[slots].set(new, unique_indices=True)

        def regress(_: Array, previous: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """Regresses on the active columns what the previous pass left of the new ones."""
            left, rows, _ = previous
            products = matmul(columns, left.T).T
            with_active = jnp.where(active, products, 0)
            change = -matmul(self.tableau, with_active.T).T
            rows = jnp.where(active, rows, products) + change
            corner = products[:, slots] - matmul(with_active, rows.T)
            left = loops.cond(
                doubtful, lambda: new - matmul(jnp.where(active, rows, 0), columns), lambda: left
            )
            return left, rows, corner

        # An inverse leaves errors as large as itself, which pivots would then multiply. A second
        # pass removes them.
        doubtful = -jnp.diagonal(self.tableau).min() > 1 / graded(new)
        zeros = jnp.zeros((count, len(columns)), new.dtype)
        start = new, zeros, zeros[:, :count]
        _, rows, corner = loops.fori_loop(0, 1 + doubtful.astype(jnp.int32), regress, start)
        rows = rows.at[:, slots].set(corner, unique_indices=True)
        tableau = self.tableau.at[:, slots].set(rows.T, unique_indices=True)
        tableau = tableau.at[slots].set(rows, unique_indices=True)
        return WorkingSet(self.members.at[slots].set(index), columns, tableau)


def swap_size(rows: int) -> int:
    """How many columns a round brings in."""
    return max(16, min(rows // 3, 64 + rows // 16, 256))


def slack(terms: Terms, place: Array, lam: Array, correlation: Array) -> Array:
    """How far each correlation is inside the interval that its place allows."""
    terms = jax.tree.map(lambda term: aligned_to(correlation, term), terms)
    reach, place = lam * terms.weight, aligned_to(correlation, place)
    high, low = jnp.where(place < 0, -reach, reach), jnp.where(place > 0, reach, -reach)
    if terms.lower is not None and terms.upper is not None:
        high = jnp.where((place == 2) | ((place == 0) & (terms.upper == 0)), jnp.inf, high)
        low = jnp.where((place == -2) | ((place == 0) & (terms.lower == 0)), -jnp.inf, low)
    return jnp.minimum(high - correlation, correlation - low)


def gaps_from_inside(
    terms: Terms,
    lams: Array,
    coefs: Array,
    correlations: Array,
    squares: Array,
    yy: Array,
    least_weight: Array,
    excess: Array,
) -> Array:
    """The duality gap at several points, from the working set alone.

    No column outside it exceeds its interval by more than `excess`. One further column, with that
    excess and the least weight of all, stands in for them.
    """

    def extended(values: Array | None, last: Array | float) -> Array | None:
        return None if values is None else jnp.append(values, last)

    limits = extended(terms.lower, -jnp.inf), extended(terms.upper, jnp.inf)
    penalty = Lasso(1.0, extended(terms.weight, least_weight), *limits)

    coefs = jnp.pad(coefs, ((0, 0), (0, 1)))
    correlations = jnp.column_stack([correlations, lams * least_weight + excess])
    return gaps(penalty, lams, coefs, correlations, squares, jnp.ones_like(coefs[0]), yy)
