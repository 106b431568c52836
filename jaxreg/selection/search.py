"""Finds where to start tuning, and descends from there: all of it one compiled program."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.core import loops
from jaxreg.core.data import Data
from jaxreg.core.fit import Status
from jaxreg.core.linalg import epsilon
from jaxreg.core.method import without_derivative
from jaxreg.selection.call import Call
from jaxreg.selection.descent import minimise
from jaxreg.selection.domains import Domain
from jaxreg.selection.objectives import Objective

# Starts for a parameter with two ends, as shares of the way between them.
_SHARES = np.array([0.001, 0.02, 0.1, 0.25, 0.45, 0.65, 0.85, 0.999])
# Starts for parameters with one end that no path scans, as the logarithm of a common factor.
_SCALINGS = np.setdiff1d(np.arange(-12, 12.5, 0.5), 0) * math.log(10)
# A fold's λ_max may lie above that of all the data, where the default path begins.
_ABOVE_THE_PATH = np.array([1.1, 1.25, 1.5, 2, 4, 16, 256])


class Outcome(NamedTuple):
    """The members of `Tuning` that the search gives.

    Attributes:
        flat: Whether the criterion was the same at every point tried.
        solved: Whether the fits behind `loss` converged.
    """

    params: dict[str, Array]
    loss: Array
    history: Array
    param_history: dict[str, Array]
    n_iter: Array
    status: Array
    flat: Array
    solved: Array


class Arguments(NamedTuple):
    """Turns tuned values into a method's third argument and options.

    Attributes:
        param: The third argument, if it is not tuned.
        group_of: (p,), the group of each column, if columns share penalty factors.
    """

    call: Call
    param: Any
    group_of: Any

    def __call__(self, params: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
        options = dict(params)
        if self.group_of is not None:
            options["penalty_factor"] = options["penalty_factor"][self.group_of]
        return options.pop(self.call.param_name or "", self.param), options


@functools.partial(jax.jit, static_argnames=("domains", "optimizer", "max_steps"))
def search(
    objective: Objective,
    arguments: Arguments,
    data: Data,
    init: dict[str, Array],
    rtol: Array,
    domains: tuple[tuple[str, Domain], ...],
    optimizer: Any,
    max_steps: int,
) -> Outcome:
    """The best values seen, starting from `init` and from seeds that do not depend on it."""
    inputs = without_derivative("tune", (objective, arguments, data, init))
    objective, arguments, data, init = inputs
    objective, domain_of = objective.prepared(), dict(domains)
    scanned = _scanned(arguments, data, init)
    start = {name: domain.coordinate(init[name]) for name, domain in domains}
    held = {name: jnp.isinf(raw) for name, raw in start.items()}
    # A parameter without ends moves in units of its start.
    units = {name: _size(raw) if domain_of[name].ends == 0 else 1 for name, raw in start.items()}

    def clip(raw: dict[str, Array]) -> dict[str, Array]:
        return {name: domain_of[name].clip(value) for name, value in raw.items()}

    def values(raw: Mapping[str, Array]) -> dict[str, Array]:
        moved = {name: domain_of[name].value(raw[name] * units[name]) for name in raw}
        return {name: jnp.where(held[name], init[name], moved[name]) for name in raw}

    def evaluate(raw: dict[str, Array]) -> tuple[Array, Array]:
        value, solved = objective(*arguments(values(raw)))
        if value.ndim:
            raise ValueError(
                f"tune needs one model, but the method gave a path of {value.size}. Put a scalar "
                f"{arguments.call.param_name} in init or among the options. For one penalty for "
                "each column or group, tune penalty_factor."
            )
        return value, solved

    def scan(raw: dict[str, Array]) -> tuple[dict[str, Array], Array]:
        """`raw` at the best point of its path, and the highest value along that path."""
        name = scanned or ""
        options = arguments(values(raw))[1]
        # Only the grid is used, so the compiler drops this solve.
        grid = arguments.call.fit(data, None, None, **options).param
        if name == "lam":
            grid = jnp.concatenate([grid.max() * _ABOVE_THE_PATH[::-1].astype(grid.dtype), grid])
        inside = jnp.clip(grid, *domain_of[name])
        path = domain_of[name].clip(domain_of[name].coordinate(inside) / units[name])
        errors = objective(values({**raw, name: path})[name], options)[0]
        finite = jnp.isfinite(errors)
        # The last of equal errors is at the edge of a flat region, next to a slope.
        best = len(path) - 1 - jnp.argmin(jnp.where(finite, errors, jnp.inf)[::-1])
        return {**raw, name: path[best]}, jnp.where(finite, errors, -jnp.inf).max()

    start = clip({k: jnp.where(held[k], 0, raw / units[k]) for k, raw in start.items()})
    seeds, worst = _seeds(start, domain_of, scanned), -jnp.inf
    if scanned is not None:
        on_paths, highest = loops.map_batch(scan, seeds)
        seeds = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), start, on_paths)
        worst = highest.max()
    end = minimise(evaluate, clip(seeds), clip, optimizer, max_steps, rtol)

    valid = jnp.isfinite(end.best.value)
    for name, domain in domains:
        valid &= domain.holds(init[name])
    spread = jnp.maximum(end.worst, worst) - end.best.value
    flat = spread <= 64 * epsilon(spread) * jnp.abs(end.best.value)
    done = end.settled & end.best.solved & ~flat
    status = jnp.where(done, Status.SOLVED.value, Status.MAX_ITER.value)
    n_iter = end.evaluations - len(next(iter(seeds.values())))
    steps = jnp.arange(max_steps + 1)

    def padded(visited: Array, best: Array) -> Array:
        return jnp.where((steps <= n_iter).reshape(-1, *[1] * best.ndim), visited, best)

    params, loss = jax.tree.map(
        lambda leaf: jnp.where(valid, leaf, jnp.nan), (values(end.best.raw), end.best.value)
    )
    return Outcome(
        params=params,
        loss=loss,
        history=padded(end.values, loss),
        param_history=jax.tree.map(padded, values(end.visited), params),
        n_iter=n_iter,
        status=jnp.where(valid, status, Status.INVALID.value).astype(jnp.int32),
        flat=flat,
        solved=end.best.solved,
    )


def _scanned(arguments: Arguments, data: Data, init: dict[str, Array]) -> str | None:
    """The method's third argument, if it is a tuned scalar that a default path can scan."""
    name = arguments.call.param_name
    if name is None or name not in init or init[name].ndim:
        return None

    def refit() -> Array:
        options = arguments(init)[1]
        grid = arguments.call.fit(data, None, None, **options).param
        return arguments.call.fit(data, None, grid, **options).status

    try:
        return name if jax.eval_shape(refit).ndim == 1 else None
    except (TypeError, ValueError):
        # A user's method need not have a path. A real fault comes up again in the search.
        return None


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
            moved = raw * relative + column if name in names else raw
            part[name] = jnp.broadcast_to(moved, (len(column), *raw.shape))
        parts.append(part)

    for name in (name for name, domain in free.items() if domain.ends == 2):
        vary([name], np.log(_SHARES / (1 - _SHARES)), relative=False)
    scaled = [name for name, domain in free.items() if domain.ends == 1]
    if scanned is None and scaled:
        vary(scaled, _SCALINGS, relative=True)
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
