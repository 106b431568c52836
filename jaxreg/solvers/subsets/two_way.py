"""Stepwise selection in both directions, by an information criterion, on standardised columns."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg.core import Problem
from jaxreg.linalg import resolution
from jaxreg.runtime import at, loops, map_batch, put, single_kernel
from jaxreg.solvers.subsets.tableau import AnyTableau, grow, null_model


class Criterion(NamedTuple):
    """RSS / `noise_variance`, or n log RSS if that is None, plus `price` for each parameter."""

    price: Array
    noise_variance: Array | None

    @classmethod
    def of(cls, problem: Problem, price: Array | None, noise_variance: Array | None) -> "Criterion":
        """BIC, unless there is another `price`."""
        return cls(jnp.maximum(jnp.log(problem.n), 0) if price is None else price, noise_variance)


class Selection(NamedTuple):
    """The independent columns `chosen` (p,), the moves made, and whether no further one helps."""

    chosen: Array
    moves: Array
    finished: Array


class _Search(NamedTuple):
    """`members` marks the groups in the model. The tableau is swept on a basis of their columns."""

    tableau: AnyTableau
    members: Array
    moves: Array
    finished: Array


@single_kernel
def two_way(
    problem: Problem,
    criterion: Criterion,
    groups: np.ndarray,
    forced: np.ndarray,
    start_full: bool,
    max_moves: Array,
) -> Selection:
    """Adds or drops whichever group lowers `criterion` most, until none does.

    `groups` (p,) numbers each column's group from 0, in order of first appearance, and `forced`
    marks the groups that stay.
    """
    null = null_model(problem)
    singletons = len(forced) == len(groups)
    labels = jnp.asarray(groups, jnp.int32)

    def refit(tableau: AnyTableau, members: Array) -> AnyTableau:
        wanted = members[labels]
        tableau = loops.while_loop(
            lambda tableau: (tableau.swept & ~wanted).any(),
            lambda tableau: tableau.sweep(lax.argmax(tableau.swept & ~wanted, 0, jnp.int32)),
            tableau,
        )
        # This also brings in any column that depended on one just dropped.
        return grow(null._replace(tableau=tableau), wanted, len(groups)).tableau

    def toggled(members: Array, group: Array) -> Array:
        return put(members, group, ~at(members, group))

    def group_effects(search: _Search) -> tuple[Array, Array]:
        def effect(group: Array) -> tuple[Array, Array]:
            before, after = search.tableau, refit(search.tableau, toggled(search.members, group))
            rank_change = after.swept.sum(dtype=jnp.int32) - before.swept.sum(dtype=jnp.int32)
            return after.rss - before.rss, rank_change

        return map_batch(effect, jnp.arange(len(forced), dtype=jnp.int32))

    def move(search: _Search) -> _Search:
        tableau, members = search.tableau, search.members
        d_rss, d_rank = _column_effects(tableau) if singletons else group_effects(search)
        change = _misfit_change(problem, criterion, tableau, d_rss)
        change += criterion.price * d_rank.astype(change.dtype)
        # A group that the others span never enters, and leaves first so that they can follow.
        change = jnp.where(d_rank == 0, jnp.where(members, -jnp.inf, jnp.inf), change)
        change = jnp.where(forced, jnp.inf, change)
        group = lax.argmin(change, 0, jnp.int32)
        helps = at(change, group) < -resolution(change) * criterion.price
        moving = helps & (search.moves < max_moves)
        members = jnp.where(moving, toggled(members, group), members)
        tableau = tableau.sweep(group, moving) if singletons else refit(tableau, members)
        # The count passes the limit only when a helpful move was refused.
        return _Search(tableau, members, search.moves + helps.astype(jnp.int32), ~helps)

    members = jnp.asarray(forced)
    tableau = refit(null.tableau, members) if forced.any() else null.tableau
    if start_full:
        members = jnp.ones_like(members)
        tableau = refit(tableau, members)
    start = _Search(
        tableau, tableau.swept if singletons else members, jnp.int32(0), jnp.asarray(False)
    )
    end = loops.while_loop(lambda s: ~s.finished & (s.moves <= max_moves), move, start)
    return Selection(end.tableau.swept, jnp.minimum(end.moves, max_moves), end.finished)


def _column_effects(tableau: AnyTableau) -> tuple[Array, Array]:
    """The change in the RSS and in the rank when each column alone enters or leaves."""
    independent = tableau.pivots > tableau.resolution * (1 + tableau.growth)
    d_rank = independent.astype(jnp.int32) - tableau.swept.astype(jnp.int32)
    return -d_rank.astype(tableau.rss.dtype) * tableau.changes, d_rank


def _misfit_change(
    problem: Problem, criterion: Criterion, tableau: AnyTableau, d_rss: Array
) -> Array:
    if criterion.noise_variance is not None:
        return problem.n * d_rss * (problem.yy / criterion.noise_variance)
    # The floor stops a search on an exact fit from chasing the logarithm of round-off.
    rss = jnp.maximum(tableau.rss, 0)
    floor = tableau.resolution * (1 + jnp.where(tableau.swept, tableau.response**2, 0).sum())
    return problem.n * jnp.log1p(jnp.maximum(d_rss, -rss) / (rss + floor))
