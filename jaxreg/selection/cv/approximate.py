"""Each row's prediction when it is left out, from the fit to all the rows."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.core import Fit
from jaxreg.inputs import Data, with_options
from jaxreg.linalg import tolerance
from jaxreg.losses import Hinge, Kinked, Squared
from jaxreg.methods.penalized.routes import Task, follow_route, general_route
from jaxreg.methods.penalized.solution import is_joint, set_out
from jaxreg.methods.penalized.two_stage import Adaptive
from jaxreg.runtime import is_concrete, loops, program
from jaxreg.selection.call import Call
from jaxreg.selection.restated import Flags, Prepared, Stated, flattened, restate
from jaxreg.shapes import Flag, Options, PerColumn, PerRow, Scalar
from jaxreg.solvers.descent.working_set import Settings
from jaxreg.solvers.glm.smooth import Smooth
from jaxreg.solvers.left_out import Around, left_out

# Above this leverage a row is nearly fitted by itself, and one step no longer stands for a refit:
# from here on, errors off by half are common.
MOST_LEVERAGE = 0.85


def left_out_predictions(call: Call, data: Data, fit: Fit, options: Options) -> tuple[Array, Array]:
    """Links shaped like `fit.predict(X)`, and each model's largest leverage."""
    if not call.built_in:
        raise _refuse("your own method", "it cannot see what that minimises")
    fit = dataclasses.replace(fit, labels=None)
    flags, stated = restate(fit, data, call.options_with(options), _refuse, overlaps=True)
    loss, penalty = stated.fit.loss, stated.fit.penalty
    assert loss is not None
    assert penalty is not None
    if isinstance(loss, Kinked | Hinge):
        raise _refuse("a loss with a kink", "it has no curvature for a Newton step")
    if loss.couples_rows:
        raise _refuse("a loss that couples rows", "a row has no loss of its own")
    if isinstance(penalty, Adaptive):
        raise _refuse(fit.method, "its penalty was learnt from every row")
    convex = getattr(with_options(penalty, stated.given), "convex_here", True)
    if is_concrete(convex) and not np.all(np.asarray(convex)):
        raise _refuse(fit.method, "without a row it may jump to another local minimum")
    if stated.given.get("penalty_matrix") is not None:
        raise _refuse(f"{fit.method} with a penalty_matrix", "only ridge itself is supported")
    return _predictions(flags, stated)


def _refuse(what: str, reason: str) -> ValueError:
    return ValueError(
        f"One fit cannot give the leave-one-out error of {what}: {reason}. Use "
        'cross_validate, with folds="loo" or a count.'
    )


@program("flags", solver=True)
def _predictions(flags: Flags, stated: Stated) -> tuple[Array, Array]:
    fit, data, given = stated
    of_model = functools.partial(_of_model, Prepared.of(flags, stated), flags[0])
    steps, leverage = loops.scan(lambda _, one: (None, of_model(one)), None, flattened(fit))[1]
    links = fit.predict(data.X, offset=given.get("offset")).astype(steps.dtype)
    return links + steps.mT.reshape(links.shape), leverage.reshape(fit.shape)


def _of_model(prepared: Prepared, intercept: bool, fit: Fit) -> tuple[Array, Scalar]:
    (problem, units, y, given), (loss, penalty, coef, offset, lam) = prepared, prepared.model(fit)
    linear, squared = problem.design.fitted(coef.T) + offset[:, None], isinstance(loss, Squared)
    rows = problem if squared else problem._replace(y=y)
    # Weights count rows, so one copy of a row leaves, or all of it if it weighs less than 1.
    share = jnp.minimum(problem.w, 1 / problem.n)
    stated = {"penalty_factor": given.get("penalty_factor"), "offset": given.get("offset")}

    def steps_of(k: Scalar | None) -> tuple[Array, PerRow]:
        own = rows if k is None else rows.output(k)
        task, posed, center, *_ = set_out(
            own, loss=loss, penalty=penalty, fits_offset=intercept, **stated
        )
        prediction = linear if k is None else linear[k]
        if squared:
            slopes = jnp.atleast_2d(prediction - (y.T if k is None else y[:, k]))
            bends = jnp.eye(len(slopes), dtype=y.dtype)[..., None] + 0 * slopes[None]
        else:
            slopes, bends = _derivatives(task.smooth, prediction - center)
        around = Around(
            task.problem.design, problem.w, task.problem.diagonal, slopes, bends, intercept
        )
        model, own_lam = (
            posed.to_solver(coef if k is None else coef[:, k]),
            lam[0 if k is None else k],
        )
        valid = task.penalty.convex_here & units.valid
        if penalty.unverifiable:
            model, solved = _shared_out(task, own_lam, model)
            valid &= solved
        steps, leverage = left_out(around, task.penalty, own_lam, model, share)
        return steps, jnp.where(valid, leverage, jnp.nan)

    if is_joint(loss, penalty):
        steps, leverage = steps_of(None)
    else:
        steps, leverage = jax.lax.map(steps_of, jnp.arange(len(offset)))
    return steps.reshape(linear.shape), jax.lax.stop_gradient(leverage).max()


def _shared_out(task: Task, lam: Scalar, start: PerColumn) -> tuple[PerColumn, Flag]:
    """How overlapping groups share their columns, which a fit omits; and whether that was found."""
    route = general_route(task.loss, task.problem.design.by_products)
    models = follow_route(route, task, lam[None], start, Settings(coarse=True))
    return models.coef[0], models.gap[0] <= tolerance(None, lam)


def _derivatives(smooth: Smooth, prediction: Array) -> tuple[Array, Array]:
    """Each row's slopes (K, n) and Hessian (K, K, n)."""

    def total(stacked: Array) -> Scalar:
        return smooth.values(stacked.reshape(prediction.shape)).sum()

    stacked = jnp.atleast_2d(smooth.where_weighted(prediction))
    slopes, bend = jax.linearize(jax.grad(total), stacked)
    units = jnp.eye(len(stacked), dtype=stacked.dtype)[..., None] + 0 * stacked[None]
    return slopes, jax.vmap(bend)(units)
