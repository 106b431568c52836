"""The routes of `best_subset`: exchanges of columns, branch and bound, or one after the other."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import Problem, RowProblem, Solution
from jaxreg.linalg import half_digits, smallest_square
from jaxreg.methods.subsets.sized import Scope
from jaxreg.shapes import PerModel, Scalar
from jaxreg.solvers.subsets.bounds import MAX_COLUMNS
from jaxreg.solvers.subsets.branch_and_bound import Search, best_subsets
from jaxreg.solvers.subsets.refit import fit_subsets, from_estimates
from jaxreg.solvers.subsets.standing import (
    Floor,
    Standing,
    after_swaps,
    bars_to_beat,
    branch_from,
    floor_of,
    score,
)
from jaxreg.solvers.subsets.swap import Swapped, swap_search
from jaxreg.solvers.subsets.two_way import Criterion

# The state of a search in slices, and the nodes that the next slice may spend.
Paused = tuple[Search, Scalar] | None


class Route(NamedTuple):
    """Which searches run, and whether a model that is not proven best counts as unsolved."""

    swaps: bool
    branches: bool
    exact: bool


class _Outcome(NamedTuple):
    """`search` is None if there was no branch and bound."""

    swapped: Swapped
    standing: Standing
    search: Search | None


def by_size(
    problem: Problem,
    extra: PerModel,
    scope: Scope,
    route: Route,
    max_nodes: Scalar,
    paused: Paused = None,
) -> Solution:
    """The models with `extra` columns beside the forced ones."""
    if route.swaps:
        outcome = _search(problem, extra, scope, route, max_nodes, paused, None)
        sizes = jnp.minimum(outcome.swapped.forward.base + extra, outcome.swapped.last)
        lower = outcome.standing.lower[sizes]
        proven = lower >= outcome.standing.rss[sizes]
        solution = _solution(problem, outcome, sizes, proven, route, paused)
    else:
        found = best_subsets(problem, extra, scope.forced, *_allowance(max_nodes, paused))
        lower, proven = found.floor, found.proven
        solution = Solution(
            fit_subsets(problem, found.chosen),
            df=found.chosen.sum(1),
            solved=proven,
            n_iter=found.search.nodes,
            paused=paused and (found.search, paused[1]),
        )
    mean_square = problem.mean_square(solution.coef)
    bound = jnp.where(proven, mean_square, jnp.minimum(lower * problem.yy, mean_square))
    details = {"proven": proven, "lower_bound": lax.stop_gradient(bound * problem.n)}
    return solution._replace(mean_square=mean_square, details=details)


def by_criterion(
    problem: Problem,
    path: Array,
    scope: Scope,
    route: Route,
    max_nodes: Scalar,
    criterion: Scalar | None,
    noise_variance: Scalar | None,
    paused: Paused = None,
) -> Solution:
    """The one model, of any size in `scope`, that is best by the criterion."""
    fixed = lax.stop_gradient(problem)
    rule = lax.stop_gradient(Criterion.of(fixed, criterion, noise_variance))
    extra = jnp.arange(scope.largest - len(scope.force) + 1, dtype=jnp.int32)
    outcome = _search(problem, extra, scope, route, max_nodes, paused, rule)
    _, rss, lower = outcome.standing
    values, bounds = score(rule, fixed, rss), score(rule, fixed, lower)
    size, best = lax.argmin(values, 0, jnp.int32)[None], values.min()
    # A proven size is left out, since its two scores may be rounded differently.
    rival = jnp.where(lower < rss, bounds, jnp.inf).min()
    bound, proven = jnp.minimum(rival, best), (rival >= best)[None]

    if rule.noise_variance is None:
        null = fixed.n * jnp.log(jnp.maximum(fixed.yy, smallest_square(fixed.yy)))
    else:
        null = fixed.n * fixed.yy / rule.noise_variance
    details = {"proven": proven, "criterion": null + best[None], "lower_bound": null + bound[None]}
    columns = jnp.minimum((fixed.diagonal > 0).sum(), scope.largest).astype(fixed.n.dtype)
    valid = True if noise_variance is not None else fixed.n > columns + int(scope.intercept)
    solution = _solution(problem, outcome, size, proven, route, paused)
    return solution._replace(details=details, valid=valid)


def _search(
    problem: Problem,
    extra: PerModel,
    scope: Scope,
    route: Route,
    max_nodes: Scalar,
    paused: Paused,
    criterion: Criterion | None,
) -> _Outcome:
    assert isinstance(problem, RowProblem)
    rows, largest = lax.stop_gradient(problem), max(scope.largest, 1)
    floor = Floor(jnp.zeros_like(rows.n), jnp.zeros_like(rows.diagonal))
    # Factoring all the columns costs about as much as the exchanges of √p sizes do.
    if scope.p < len(rows.w) and scope.p <= max(MAX_COLUMNS, largest**2):
        rows = rows.reduced()
        floor = floor_of(rows)
    swapped = swap_search(rows, scope.forced, extra.max(), largest)
    standing = after_swaps(swapped, (rows.diagonal > 0) & ~scope.forced, floor)
    if not route.branches:
        return _Outcome(swapped, standing, None)

    if criterion is None:
        sizes = jnp.arange(largest + 1, dtype=jnp.int32)
        wanted = (sizes[:, None] == swapped.forward.base + extra[None]).any(1)
        bars = jnp.where(wanted, standing.rss, -jnp.inf)
    else:
        bars = bars_to_beat(criterion, rows, standing.rss)
    allowance = _allowance(max_nodes, paused)
    return _Outcome(swapped, *branch_from(standing, bars, rows, floor, scope.forced, *allowance))


def _solution(
    problem: Problem,
    outcome: _Outcome,
    sizes: PerModel,
    proven: Array,
    route: Route,
    paused: Paused,
) -> Solution:
    swapped, standing, search = outcome
    if search is not None:
        coef = fit_subsets(problem, standing.subsets[sizes])
        return Solution(coef, sizes, proven, search.nodes, paused=paused and (search, paused[1]))
    orders, shares, _, inflation, settled = (part[sizes] for part in swapped.optima)
    assert isinstance(problem, RowProblem)
    rough = (inflation * half_digits(inflation) > 1).any()
    coef = from_estimates(problem, orders, sizes, shares * jnp.sqrt(problem.yy), rough)
    return Solution(coef, sizes, proven if route.exact else settled, swapped.moves)


def _allowance(max_nodes: Scalar, paused: Paused) -> tuple[Scalar, Search | None]:
    """The nodes that a search may have spent when this call ends, and the search so far."""
    budget = max_nodes.astype(jnp.int32)
    if paused is None:
        return budget, None
    return jnp.minimum(budget, paused[0].nodes + paused[1]), paused[0]
