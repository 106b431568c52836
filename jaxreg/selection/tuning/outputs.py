"""Tunes each column of y on its own."""

import dataclasses
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.core import Fit, Status
from jaxreg.designs import Design
from jaxreg.inputs import Data, Folds
from jaxreg.methods.spectral.ridge import ridge
from jaxreg.runtime import (
    Node,
    Placement,
    is_concrete,
    program,
    run_batch,
    static_field,
    without_derivative,
)
from jaxreg.selection.cv.outputs import for_output
from jaxreg.selection.tuning.banded import Banded, banded, banded_fits
from jaxreg.selection.tuning.objectives import CrossValidated, Objective, of_output, validation_rows
from jaxreg.selection.tuning.search import Arguments, Domains, Outcome, search
from jaxreg.shapes import Optimizer, Scalar

# Enough outputs side by side to make products of matrices, and few enough to share among cores.
_SIDE_BY_SIDE = 25
# The most elements in the folds' Gram matrices.
_MOST_SHARED = 1 << 26


class Task(Node):
    """The arguments of `search`. `pooled_noise` is that of `of_output`."""

    objective: Objective
    arguments: Arguments
    data: Data
    init: dict[str, Array]
    rtol: Any
    domains: Domains = static_field(())
    optimizer: Optimizer | None = static_field(None)
    max_steps: int = static_field(0)
    pooled_noise: bool = static_field(False)

    def search(self, progress: bool | None = False) -> Outcome:
        """Runs it."""
        given = self.objective, self.arguments, self.data, self.init, self.rtol
        return search(*given, self.domains, self.optimizer, self.max_steps, progress)


def tune_each(task: Task, squared: bool, progress: bool | None) -> tuple[Outcome, Fit]:
    """The outcomes, with the outputs on a last axis, and their fits as one model."""
    outputs, placement = (
        np.arange(task.data.y.shape[1], dtype=np.int32),
        Placement(progress=progress),
    )
    held = _held_out(task) if squared else None
    if held is None:
        return _joined(*run_batch(_alone, task, outputs, placement, "outputs"))
    found = _together(task, held, outputs, placement)
    if not is_concrete(found[1].status):
        return _joined(*found)
    doubtful = (np.asarray(found[0].fits) != Status.SOLVED) | np.asarray(~found[1].converged)
    if doubtful.any() and np.isfinite(found[0].loss).any():
        # Where cross-products have not served, the rows do.
        again = run_batch(_alone, task, outputs[doubtful], placement, "outputs")
        new = again[0], dataclasses.replace(again[1], penalty=None, names=None)
        found = jax.tree.map(lambda old, new: old.at[outputs[doubtful]].set(new), found, new)
    return _joined(*found)


def _alone(task: Task, k: Scalar) -> tuple[Outcome, Fit]:
    call, data = for_output(task.arguments.call, task.data, k)
    arguments, objective = (
        task.arguments._replace(call=call),
        of_output(task.objective, k, task.pooled_noise),
    )
    outcome = dataclasses.replace(
        task, objective=objective, arguments=arguments, data=data
    ).search()
    param, options = arguments(outcome.params)
    return outcome, call.fit(data, None, param, **options)


def _held_out(task: Task) -> Any:
    """The folds or the validation set, if this is a ridge that `Banded` can serve."""
    (call, lam, _), objective = task.arguments, task.objective
    options = {name for name, value in call.method.keywords.items() if value is not None}
    if call.method.function is not ridge or options - {"intercept", "standardize"}:
        return None
    starts = [*task.init.values(), *[lam] * (lam is not None)]
    if not all(
        is_concrete(v) and np.min(np.asarray(v)) > 0 and np.isfinite(v).all() for v in starts
    ):
        return None
    if set(task.init) - {"lam", "penalty_factor"} or np.shape(task.init.get("lam", lam)) != ():
        return None
    held: Folds | Data | None = None
    count = 1
    if isinstance(objective, CrossValidated):
        held, count = objective.folds, len(objective.folds.rows)
    elif (rows := validation_rows(objective)) is not None and not isinstance(rows.X, Design):
        held = Data(*rows[:3])
    has_lam, p = lam is not None or "lam" in task.init, task.data.X.shape[1]
    fits = count * p * p <= _MOST_SHARED and not isinstance(task.data.X, Design)
    return held if has_lam and fits else None


def _together(
    task: Task, held: Any, outputs: np.ndarray, placement: Placement
) -> tuple[Outcome, Fit]:
    (call, _, group_of), (p, count) = task.arguments, (task.data.X.shape[1], len(outputs))
    data, held = without_derivative("tune", (task.data, held))
    flags = tuple(call.method.keywords.get(name, True) for name in ("intercept", "standardize"))
    if group_of is None:
        group_of = np.arange(p) * ("penalty_factor" in task.init)
    # The search reads the data only for a default grid, which does not depend on y.
    shared = dataclasses.replace(
        task, objective=banded(flags, data, held, group_of), data=data._replace(y=data.y[:, 0])
    )
    rounds = -(-count // _SIDE_BY_SIDE)
    batches = np.resize(outputs, (rounds, -(-count // rounds)))
    outcomes = run_batch(_side_by_side, shared, batches, placement, "batches of outputs")
    return _with_fits(flags, task.arguments, data, outcomes)


def _side_by_side(task: Task, outputs: Array) -> Outcome:
    stack = task.objective
    assert isinstance(stack, Banded)
    return jax.vmap(lambda k: dataclasses.replace(task, objective=stack.output(k)).search())(
        outputs
    )


@program("flags")
def _with_fits(
    flags: tuple[bool, bool], arguments: Arguments, data: Data, outcomes: Outcome
) -> tuple[Outcome, Fit]:
    count, ones = data.y.shape[1], jnp.ones(data.X.shape[1], data.X.dtype)
    outcomes = jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:count], outcomes)

    def penalties(params: dict[str, Array]) -> tuple[Array, Array]:
        lam, options = arguments(params)
        return jnp.asarray(lam).astype(ones.dtype), options.get("penalty_factor", ones)

    return outcomes, banded_fits(flags, data, *jax.vmap(penalties)(outcomes.params))


@program()
def _joined(outcomes: Outcome, fits: Fit) -> tuple[Outcome, Fit]:
    outcomes, each = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), (outcomes, fits))
    totals = {name: getattr(fits, name).sum() for name in ("df", "rss")}
    totals |= {name: getattr(fits, name).max() for name in ("status", "n_iter", "gap")}
    # One penalty can no longer say what was minimised.
    loss = jax.tree.map(operator.itemgetter(0), fits.loss)
    return outcomes, dataclasses.replace(each, **totals, details={}, loss=loss, penalty=None)
