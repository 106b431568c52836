"""Finds where to start tuning, and descends from there."""

import functools
import math
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.core import UNCHECKED, Status
from jaxreg.inputs import Data
from jaxreg.linalg import epsilon
from jaxreg.methods.spectral.ridge import ridge
from jaxreg.runtime import is_eager, map_batch, program, progress_bar, read, without_derivative
from jaxreg.selection.call import Call
from jaxreg.selection.tuning.domains import Domain
from jaxreg.selection.tuning.objectives import Objective
from jaxreg.selection.tuning.steps import Search, advance, begin, is_unfinished
from jaxreg.shapes import Loaded, Optimizer, Options

# Starts for a parameter with two ends, as shares of the way between them.
_SHARES = np.array([0.001, 0.02, 0.1, 0.25, 0.45, 0.65, 0.85, 0.999])
# Starts for parameters with one end that no path scans, as the logarithm of a common factor.
_SCALINGS = np.setdiff1d(np.arange(-12, 12.5, 0.5), 0) * math.log(10)
# A fold's λ_max may lie above that of all the data, where the default path begins.
_ABOVE_THE_PATH = np.array([1.1, 1.25, 1.5, 2, 4, 16, 256])
# An eager search returns to Python about this often, so that it can be stopped and watched.
_SLICE_SECONDS = 0.25
_NO_LIMIT = 2**30


class Outcome(NamedTuple):
    """The members of `Tuning` that the search gives.

    Attributes:
        flat: Whether the criterion was the same at every point tried.
        fits: The `Status` of the fits behind `loss`.
        unchecked: Whether some fit was left unchecked, so that the search must be run again.
        stuck: For each parameter, whether the criterion never had a gradient in it.
    """

    params: dict[str, Array]
    loss: Array
    history: Array
    param_history: dict[str, Array]
    n_iter: Array
    status: Array
    flat: Array
    fits: Array
    unchecked: Array
    stuck: dict[str, Array]


class Arguments(NamedTuple):
    """Turns tuned values into a method's third argument and options.

    Attributes:
        param: The third argument, if it is not tuned.
        group_of: (p,), the group of each column, if columns share penalty factors.
    """

    call: Call
    param: Any
    group_of: Loaded | None

    def __call__(self, params: Options) -> tuple[Any, dict[str, Any]]:
        options = dict(params)
        if self.group_of is not None:
            options["penalty_factor"] = options["penalty_factor"][self.group_of]
        return options.pop(self.call.param_name or "", self.param), options


Domains = tuple[tuple[str, Domain], ...]


class _Coordinates:
    """The free coordinates in which the search moves, and the way back to tuned values."""

    def __init__(self, domains: Domains, init: dict[str, Array]) -> None:
        self.domains, self.init = dict(domains), init
        start = {name: domain.coordinate(init[name]) for name, domain in domains}
        self.held = {name: jnp.isinf(raw) for name, raw in start.items()}
        # A parameter without ends moves in units of its start.
        self.units = {k: _size(raw) if self.domains[k].ends == 0 else 1 for k, raw in start.items()}
        self.start = self.clip(
            {k: jnp.where(self.held[k], 0, raw / self.units[k]) for k, raw in start.items()}
        )

    def clip(self, raw: Mapping[str, Array]) -> dict[str, Array]:
        return {name: self.domains[name].clip(value) for name, value in raw.items()}

    def values(self, raw: Mapping[str, Array]) -> dict[str, Array]:
        moved = {name: self.domains[name].value(raw[name] * self.units[name]) for name in raw}
        return {name: jnp.where(self.held[name], self.init[name], moved[name]) for name in raw}


class _Survey(NamedTuple):
    """What scanning found.

    Attributes:
        seeds: The starts, stacked.
        worst: The highest value along the paths.
        null: The value at the simplest end of the first path; NaN if there is no path.
    """

    objective: Objective
    seeds: dict[str, Array]
    worst: Array
    null: Array


def search(
    objective: Objective,
    arguments: Arguments,
    data: Data,
    init: dict[str, Array],
    rtol: Array,
    domains: Domains,
    optimizer: Optimizer | None,
    max_steps: int,
    progress: bool | None,
) -> Outcome:
    """The best values seen, starting from `init` and from seeds that do not depend on it."""
    if not is_eager():
        objective, arguments, data, init = without_derivative(
            "tune", (objective, arguments, data, init)
        )
    survey, state = _survey(objective, arguments, data, init, domains, optimizer, max_steps)
    descend = functools.partial(_descend, survey, arguments, init, rtol, domains, optimizer)
    if not is_eager():
        return _outcome(survey, descend(state, _NO_LIMIT)[0], init, domains)
    read(survey.worst)
    n_starts, evaluations, shown = len(jax.tree.leaves(survey.seeds)[0]), 1, 0
    with progress_bar(max_steps, "steps", progress) as advance_bar:
        unfinished = True
        while unfinished:
            began = time.monotonic()
            state, more = descend(state, np.int32(evaluations))
            unfinished, steps = bool(read(more)), max(int(state.evaluations) - n_starts, 0)
            advance_bar(steps - shown)
            pace = evaluations / max(time.monotonic() - began, 1e-4)
            evaluations, shown = max(min(int(pace * _SLICE_SECONDS), 16 * evaluations), 1), steps
    return _outcome(survey, state, init, domains)


@program("domains", "optimizer", "max_steps", solver=True)
def _survey(
    objective: Objective,
    arguments: Arguments,
    data: Data,
    init: dict[str, Array],
    domains: Domains,
    optimizer: Optimizer | None,
    max_steps: int,
) -> tuple[_Survey, Search]:
    objective, space = objective.prepared(), _Coordinates(domains, init)
    scanned = _scanned(arguments, data, init)

    def scan(raw: dict[str, Array]) -> tuple[dict[str, Array], Array, Array, Array]:
        """`raw` at its path's best point, the highest and first values, and the least status."""
        name = scanned or ""
        options, domain = arguments(space.values(raw))[1], space.domains[name]
        grid = arguments.call.default_path(data, **options)
        if name == "lam":
            grid = jnp.concatenate([grid.max() * _ABOVE_THE_PATH[::-1].astype(grid.dtype), grid])
        path = domain.clip(domain.coordinate(jnp.clip(grid, *domain)) / space.units[name])
        errors, status = objective(space.values({**raw, name: path})[name], options)
        finite = jnp.isfinite(errors)
        # The last of equal errors is at the edge of a flat region, next to a slope.
        best = len(path) - 1 - jnp.argmin(jnp.where(finite, errors, jnp.inf)[::-1])
        return (
            {**raw, name: path[best]},
            jnp.where(finite, errors, -jnp.inf).max(),
            errors[0],
            status.min(),
        )

    like_lam = _scales_like_lam(arguments, space.domains)
    seeds = _seeds(space.start, {} if like_lam else space.domains, scanned)
    worst, null = jnp.array([-jnp.inf, jnp.nan], data.X.dtype)
    least_status = jnp.int32(0)
    if scanned is not None:
        on_paths, highest, first, statuses = map_batch(scan, seeds)
        seeds = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), space.start, on_paths)
        worst, null = highest.max(), first[0]
        least_status = statuses.min().astype(jnp.int32)
    elif like_lam:
        (lam, options), logs = arguments(space.values(space.start)), _SCALINGS.astype(worst.dtype)
        errors, status = objective(lam.astype(logs.dtype) * np.exp(logs), options)
        finite, least_status = jnp.isfinite(errors), status.min().astype(jnp.int32)
        shift = jnp.asarray(logs)[jnp.argmin(jnp.where(finite, errors, jnp.inf))]
        seeds = jax.tree.map(lambda raw: jnp.stack([raw, raw + shift]), space.start)
        worst = jnp.where(finite, errors, -jnp.inf).max()
    seeds = space.clip(seeds)
    state = begin(seeds, optimizer, max_steps)._replace(least_status=least_status)
    return _Survey(objective, seeds, worst, null), state


@program("domains", "optimizer", solver=True)
def _descend(
    survey: _Survey,
    arguments: Arguments,
    init: dict[str, Array],
    rtol: Array,
    domains: Domains,
    optimizer: Optimizer | None,
    state: Search,
    evaluations: Array,
) -> tuple[Search, Array]:
    """The search after at most that many more evaluations, and whether it has more to do."""
    space = _Coordinates(domains, init)

    def evaluate(raw: dict[str, Array]) -> tuple[Array, Array]:
        value, status = survey.objective(*arguments(space.values(raw)))
        if value.ndim:
            raise ValueError(
                f"tune needs one model, but the method gave a path of {value.size}. Put a scalar "
                f"{arguments.call.param_name} in init or among the options. For one penalty for "
                "each column or group, tune penalty_factor."
            )
        return value, status

    state = advance(state, evaluate, survey.seeds, space.clip, optimizer, rtol, evaluations)
    return state, is_unfinished(state, survey.seeds) & (state.least_status != UNCHECKED)


@program("domains")
def _outcome(survey: _Survey, end: Search, init: dict[str, Array], domains: Domains) -> Outcome:
    space, best = _Coordinates(domains, init), end.best
    valid = jnp.isfinite(best.value)
    for name, domain in domains:
        valid &= domain.holds(init[name])
    round_off = 64 * epsilon(best.value) * jnp.abs(best.value)
    flat = jnp.maximum(end.worst, survey.worst) - best.value <= round_off
    # Where the null model is best, nothing has a gradient, and nothing needs one.
    is_null = jnp.abs(best.value - survey.null) <= round_off
    stuck = {
        name: ~sloped & ~is_null & ~space.held[name].all() for name, sloped in end.sloped.items()
    }
    done = end.settled & (best.status != Status.MAX_ITER.value) & ~flat
    done &= ~jnp.stack(list(stuck.values())).any()
    status = jnp.where(done, Status.SOLVED.value, Status.MAX_ITER.value)
    n_iter = end.evaluations - len(jax.tree.leaves(survey.seeds)[0])
    steps = jnp.arange(len(end.values), dtype=jnp.int32)

    def padded(visited: Array, best: Array) -> Array:
        return jnp.where((steps <= n_iter).reshape(-1, *[1] * best.ndim), visited, best)

    params, loss = jax.tree.map(
        lambda leaf: jnp.where(valid, leaf, jnp.nan), (space.values(best.raw), best.value)
    )
    return Outcome(
        params=params,
        loss=loss,
        history=padded(end.values, loss),
        param_history=jax.tree.map(padded, space.values(end.visited), params),
        n_iter=n_iter,
        status=jnp.where(valid, status, Status.INVALID.value).astype(jnp.int32),
        flat=flat,
        fits=best.status,
        unchecked=end.least_status == UNCHECKED,
        stuck=stuck,
    )


def _scanned(arguments: Arguments, data: Data, init: dict[str, Array]) -> str | None:
    """The method's third argument, if it is a tuned scalar that a default path can scan."""
    name = arguments.call.param_name
    if name is None or name not in init or init[name].ndim:
        return None
    if method := arguments.call.described:
        return name if method.default_path else None

    def refit() -> Array:
        options = arguments(init)[1]
        grid = arguments.call.fit(data, None, None, **options).param
        return arguments.call.fit(data, None, grid, **options).status

    try:
        return name if jax.eval_shape(refit).ndim == 1 else None
    except (TypeError, ValueError):
        # A user's method need not have a path. A real fault comes up again in the search.
        return None


def _scales_like_lam(arguments: Arguments, domains: Mapping[str, Domain]) -> bool:
    """Whether one path of ridge fits gives every common multiple of the tuned factors."""
    is_ridge = arguments.call.method.function is ridge and getattr(arguments.param, "ndim", 1) == 0
    only_factors = set(domains) in ({"penalty_factor"}, {"output_factor"})
    return is_ridge and only_factors and set(domains.values()) == {(0, math.inf)}


def _size(raw: Array) -> Array:
    largest = jnp.where(jnp.isfinite(raw), jnp.abs(raw), 0).max()
    return jnp.where(largest > 0, largest, 1)


def _seeds(
    start: dict[str, Array], domains: dict[str, Domain], scanned: str | None
) -> dict[str, Array]:
    """`start` and its variations, stacked. Each varies one kind of parameter over its range."""
    free = {name: domain for name, domain in domains.items() if name != scanned}
    parts = [{name: raw[None] for name, raw in start.items()}]

    def vary(names: list[str], coordinates: np.ndarray, relative: bool) -> None:
        part = {}
        for name, raw in start.items():
            column = coordinates.astype(raw.dtype).reshape(-1, *[1] * raw.ndim)
            moved = raw[None] * int(relative) + column if name in names else raw
            part[name] = jnp.broadcast_to(moved, (len(column), *raw.shape))
        parts.append(part)

    for name in (name for name, domain in free.items() if domain.ends == 2):
        vary([name], np.log(_SHARES / (1 - _SHARES)), relative=False)
    # Only the ratios of the rows' weights matter to a mean loss.
    scaled = [name for name, domain in free.items() if domain.ends == 1 and name != "weights"]
    if scanned is None and scaled:
        vary(scaled, _SCALINGS, relative=True)
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
