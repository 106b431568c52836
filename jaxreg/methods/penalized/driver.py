"""The one driver: reads a loss, a penalty and their options, and picks the solver."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxreg.core import Fit, Method, Solution
from jaxreg.inputs import (
    INIT,
    LAM,
    MAX_ITER,
    TOL,
    Data,
    check_flag,
    column_names,
    is_static,
    load_data,
    with_fields,
    with_options,
)
from jaxreg.losses import LOSS_ARGUMENTS, ROW_RULE, Loss, Squared, check_domain, keeps_to_rows
from jaxreg.methods.penalized import solution
from jaxreg.methods.penalized.grid import GRID_LENGTH
from jaxreg.methods.penalized.orthonormal import with_orthonormal_fallback
from jaxreg.methods.penalized.routes import Route, choose_route, general_route, uses_gram
from jaxreg.penalties import (
    PENALTY_ARGUMENTS,
    ElasticNet,
    Lasso,
    Regularizer,
    is_prox_of_value,
    load_group_options,
)
from jaxreg.runtime import in_precision, is_eager
from jaxreg.shapes import Keywords, Loaded, Options, PerModel
from jaxreg.solvers.audit import is_curved_after_all

_SHARED = ("X", "y", "lam", "weights", "intercept", "standardize", "solver")
_ARGUMENTS = (*PENALTY_ARGUMENTS, *LOSS_ARGUMENTS, TOL, MAX_ITER, INIT)


class Stages(NamedTuple):
    """Replaces `solve` and `audit`, for a method that builds on a penalised fit."""

    solve: Callable[..., Solution] = solution.solve
    audit: Callable[..., PerModel] = solution.audit


ONE_STAGE = Stages()


def fit_penalized(
    name: str, loss: Loss, penalty: Regularizer, options: Options, stages: Stages = ONE_STAGE
) -> Fit:
    """Fits. `options` holds a public function's arguments, X and y among them."""
    arguments = {key: getattr(part, key) for part in (loss, penalty) for key in part.option_names}
    arguments |= options
    X, y, lam, weights, intercept, standardize, solver = map(arguments.pop, _SHARED)
    if "groups" in arguments:
        p = X.shape[1] if len(getattr(X, "shape", ())) == 2 else load_data(X, y)[0].X.shape[1]
        arguments |= load_group_options(arguments, column_names(X), p)
    flags = [key for key in penalty.option_names if is_static(penalty, key)]
    penalty = with_fields(penalty, {key: check_flag(key, arguments.pop(key)) for key in flags})
    if penalty.joins_outputs and not (isinstance(loss, Squared) or loss.couples_outputs):
        raise ValueError("multitask=True needs the squared loss, or one that couples the outputs.")
    return method_for(loss, penalty, stages).call_as(
        name,
        X,
        y,
        lam,
        weights=weights,
        intercept=intercept,
        standardize=standardize,
        static={"solver": solver, "fits_offset": check_flag("intercept", intercept)},
        loss=loss,
        penalty=penalty,
        **arguments,
    )


def method_for(loss: Loss, penalty: Regularizer, stages: Stages = ONE_STAGE) -> Method:
    """The `Method` for these parts. Calls that get the same one share their programs."""
    traits = isinstance(penalty, ElasticNet), penalty.has_faces, penalty.reads_rows
    return _method(general_route(loss), solution.is_joint(loss, penalty), *traits, stages)


@functools.cache
def _method(
    route: Route, joint: bool, has_knots: bool, has_faces: bool, reads_rows: bool, stages: Stages
) -> Method:
    squared = route is Route.DESCENT
    method = Method(
        "penalized",
        LAM,
        stages.solve,
        solution.default_path,
        _ARGUMENTS,
        uses_gram=_uses_gram if squared and not reads_rows else None,
        check=_check,
        joint=joint,
        differentiable=route is not Route.MULTIPLIERS,
        center_y=squared,
        remedy="Raise max_iter or tol, or use float64.",
        retry={"polish": True},
        invalid="The loss is not finite on y, or y is outside its domain.",
        second_look=is_curved_after_all if has_faces else None,
        audit=stages.audit if squared else None,
        careful={"careful": True},
        matrix_free=True,
    )
    return method if squared and has_knots else with_orthonormal_fallback(method)


def _uses_gram(
    rows: int, p: int, route: Route, linear: bool, careful: bool = False, **_: object
) -> bool:
    return not careful and uses_gram(rows, p, route, linear)


def _check(
    data: Data,
    names: Sequence[str] | None,
    path: Loaded | None,
    arguments: Options,
    static: Keywords,
) -> None:
    loss, penalty, init = arguments["loss"], arguments["penalty"], arguments["init"]
    length, model = GRID_LENGTH if path is None else path.size, (data.X.shape[1], *data.y.shape[1:])
    route = choose_route(
        loss,
        with_options(penalty, arguments),
        data.X.shape,
        length,
        static["solver"],
        init is not None,
    )
    # An eager call can look at the result first, and compile the polish only if it is needed.
    polish = route is not Route.HOMOTOPY or (False if is_eager() else None)
    static.update(route=route, linear=isinstance(penalty, Lasso), polish=polish)
    if init is not None and init.shape not in (model[:1], model):
        raise ValueError(
            f"init must be the coefficients of one model, of shape {model}, but has shape "
            f"{init.shape}."
        )
    if is_eager():
        _check_contract(loss, penalty, data)
    check_domain(loss, data.y, data.weights)


def _check_contract(loss: Loss, penalty: Regularizer, data: Data) -> None:
    y, columns = data.y.reshape(len(data.y), -1), np.zeros(data.X.shape[1], data.y.dtype)
    if not (loss.is_built_in or keeps_to_rows(in_precision(loss, y.dtype), y)):
        raise ValueError(f"loss {ROW_RULE}")
    if not (penalty.is_built_in or is_prox_of_value(in_precision(penalty, y.dtype), columns)):
        raise ValueError(
            f"{type(penalty).__name__}.prox does not minimise ‖b − point‖² / (2·step) + "
            "value(b, lam). Check that it uses both lam and step, and agrees with value."
        )
