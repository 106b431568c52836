"""What the methods indexed by subset size share: `size`, `max_size` and `force`."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.core import Fit, Method, Pads, Problem, Solution, room_for
from jaxreg.designs import by_products
from jaxreg.inputs import Argument, Data, check_count, check_flag, column_positions
from jaxreg.runtime import is_concrete
from jaxreg.shapes import Columns, Keywords, OneOrMore, Options, PyTree, Values
from jaxreg.solvers.subsets.tableau import gram_serves, gram_serves_after_all

SIZE = Argument("size", 0, shape="path", whole=True)


@dataclasses.dataclass(frozen=True)
class Scope:
    """The subsets that a search may return. It is static: a new one recompiles.

    Attributes:
        p: The number of columns.
        force: The positions of the columns that every model has.
        largest: The last size of the default path; no model has more columns.
        max_size: The caller's limit on the size, if any.
        intercept: Whether the model has one.
    """

    p: int
    force: tuple[int, ...]
    largest: int
    max_size: int | None
    intercept: bool

    @property
    def forced(self) -> np.ndarray:
        """`force` as a mask (p,)."""
        return np.isin(np.arange(self.p), self.force)


def sized_method(
    name: str,
    search: Callable[..., Solution],
    uses_gram: Callable[..., bool],
    check: Callable[[Data, OneOrMore | None, Keywords], None] | None = None,
    **options: Any,
) -> Method:
    """A method from `search(problem, extra, scope, **arguments)`, to call through `fit_sized`.

    `extra` (L,) counts each model's columns beyond the forced ones. `check(data, size, static)`
    raises for a job beyond the search's limits, and may change the static options.
    """

    def check_all(
        data: Data,
        names: Sequence[str] | None,
        size: OneOrMore | None,
        arguments: Options,
        static: Keywords,
    ) -> None:
        scope = _scope(data, names, **static.pop("scope"))
        _check_size(size, scope)
        most = len(scope.force) + room_for(size) if by_products(data.X) else scope.largest  # type: ignore[arg-type]
        if scope.max_size is None and most < scope.largest:
            scope = dataclasses.replace(scope, largest=most, max_size=most)
        static["scope"] = scope
        if check is not None:
            check(data, size, static)

    solve = functools.partial(_solve, search)
    return Method(
        name,
        SIZE,
        solve,
        _all_sizes,
        uses_gram=uses_gram,
        check=check_all,
        gram_serves=gram_serves,
        second_look=gram_serves_after_all,
        differentiable=True,
        pads=Pads.ROWS,
        **options,
    )


def fit_sized(
    method: Method,
    X: Values,
    y: Values,
    size: OneOrMore | None,
    force: Columns | None,
    max_size: int | None,
    intercept: bool,
    standardize: bool,
    static: Options | None = None,
    **arguments: PyTree,
) -> Fit:
    """Fits on standardised columns always, since a subset's fit does not depend on their scale."""
    check_flag("standardize", standardize)
    scope = {"force": force, "max_size": max_size, "intercept": check_flag("intercept", intercept)}
    static = {"scope": scope, **(static or {})}
    return method(X, y, size, intercept=intercept, static=static, **arguments)


def _scope(
    data: Data,
    names: Sequence[str] | None,
    force: Columns | None,
    max_size: int | None,
    intercept: bool,
) -> Scope:
    rows, p = data.X.shape
    positions = tuple(column_positions("force", force, names, p))
    # Forced columns count toward the size even when they are dependent.
    largest = min(p, max(rows - intercept, len(positions), 1))
    if max_size is not None:
        max_size = check_count("max_size", max_size, minimum=len(positions))
        largest = min(largest, max_size)
    return Scope(p, positions, largest, max_size, intercept)


def _check_size(size: OneOrMore | None, scope: Scope) -> None:
    if size is None or not is_concrete(size):
        return
    SIZE.check(size)
    smallest, largest = int(np.min(np.asarray(size))), int(np.max(np.asarray(size)))
    if smallest < len(scope.force):
        raise ValueError(
            f"size counts the {len(scope.force)} forced columns, so it cannot be {smallest}."
        )
    if scope.max_size is not None and largest > scope.max_size:
        raise ValueError(f"size is {largest}, which is above max_size={scope.max_size}.")


def _all_sizes(problem: Problem, scope: Scope, **_: object) -> Array:
    return jnp.arange(len(scope.force), scope.largest + 1)


def _solve(
    search: Callable[..., Solution],
    problem: Problem,
    size: Array,
    scope: Scope,
    **arguments: object,
) -> Solution:
    valid = size >= len(scope.force)
    if scope.max_size is not None:
        valid &= size <= scope.max_size
    extra = jnp.clip(size, len(scope.force), scope.largest).astype(jnp.int32) - len(scope.force)
    return search(problem, extra, scope, **arguments)._replace(valid=valid)
