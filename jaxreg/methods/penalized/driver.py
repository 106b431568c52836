"""The one driver: reads a loss, a penalty and their options, and picks the solver."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxreg.core import GRID_LENGTH, Fit, Method, Pads, Solution, describe
from jaxreg.designs import Design, by_products
from jaxreg.inputs import (
    INIT,
    LAM,
    MAX_ITER,
    TOL,
    Argument,
    Data,
    check_choice,
    check_flag,
    column_names,
    is_static,
    load_without_y,
    with_fields,
    with_options,
)
from jaxreg.losses import (
    LOSS_ARGUMENTS,
    LOSSES,
    ROW_RULE,
    TIES,
    Loss,
    Squared,
    check_domain,
    keeps_to_rows,
    load_by_row,
    load_loss,
    load_response,
)
from jaxreg.methods.penalized import solution
from jaxreg.methods.penalized.keywords import DEFAULTS, LOSS_OPTIONS
from jaxreg.methods.penalized.orthonormal import with_orthonormal_fallback
from jaxreg.methods.penalized.routes import (
    Route,
    block_width,
    choose_route,
    suits_products,
    suits_screening,
    uses_gram,
)
from jaxreg.penalties import (
    PENALTY_ARGUMENTS,
    ElasticNet,
    Lasso,
    Regularizer,
    is_prox_of_value,
    load_group_options,
)
from jaxreg.runtime import in_precision, is_eager, on_accelerator
from jaxreg.shapes import Keywords, Loaded, OneOrMore, Options, PerModel, Values
from jaxreg.solvers.audit import is_curved_after_all

_ARGUMENTS = (*PENALTY_ARGUMENTS, *LOSS_ARGUMENTS, TOL, MAX_ITER, INIT)


class Stages(NamedTuple):
    """Replaces `solve`, `audit` and some arguments' ranges, for a method that builds on a fit."""

    solve: Callable[..., Solution] = solution.solve
    audit: Callable[..., PerModel] = solution.audit
    arguments: tuple[Argument, ...] = ()


ONE_STAGE = Stages()


def fit_penalized(
    name: str,
    penalty: Regularizer,
    call: tuple[Values, Values, OneOrMore | None],
    options: Options,
    stages: Stages = ONE_STAGE,
) -> Fit:
    """Fits. `call` is X, y and lam, and `options` the keywords of a public function."""
    (X, y, lam), arguments = call, {**DEFAULTS, **options}
    loss = _with_own_options(load_loss(arguments.pop("loss")), arguments)
    arguments = {key: getattr(penalty, key) for key in penalty.option_names} | arguments
    if "groups" in arguments:
        shape: Sequence[int] = getattr(X, "shape", ())
        p = shape[1] if len(shape) == 2 else load_without_y(X, None)[0].X.shape[1]
        arguments |= load_group_options(arguments, column_names(X), p)
    flags = [key for key in penalty.option_names if is_static(penalty, key)]
    penalty = with_fields(penalty, {key: check_flag(key, arguments.pop(key)) for key in flags})
    if penalty.joins_outputs and not (isinstance(loss, Squared) or loss.couples_outputs):
        raise ValueError("multitask=True needs the squared loss, or one that couples the outputs.")
    response = load_response(loss, y, arguments["weights"])
    arguments |= load_by_row(arguments, X, y)
    fits_offset = check_flag("intercept", arguments["intercept"]) and loss.has_intercept
    # A loss that ignores a shift is as well served by centred columns.
    arguments["intercept"] |= not loss.has_intercept
    static = {"solver": arguments.pop("solver"), "fits_offset": fits_offset}
    fit = method_for(loss, penalty, stages).call_as(
        name, X, response.y, lam, static=static, loss=loss, penalty=penalty, **arguments
    )
    return dataclasses.replace(
        fit, labels=response.labels, has_offset=arguments["offset"] is not None
    )


def describe_penalized(
    function: Callable[..., Fit], penalty: type[Regularizer], stages: Stages = ONE_STAGE
) -> None:
    """`describe` for a function that takes any loss with this penalty."""
    describe(
        function,
        lambda options: method_for(
            load_loss(options.get("loss", "squared")), penalty.blank(), stages
        ),
    )


def method_for(loss: Loss, penalty: Regularizer, stages: Stages = ONE_STAGE) -> Method:
    """The `Method` for these parts. Calls that get the same one share their programs."""
    traits = isinstance(penalty, ElasticNet), penalty.has_faces, penalty.reads_rows
    return _method(isinstance(loss, Squared), solution.is_joint(loss, penalty), *traits, stages)


def _with_own_options(loss: Loss, arguments: Keywords) -> Loss:
    """`loss` with its static options. Its others stay among the `arguments`, with defaults."""
    for name in LOSS_OPTIONS:
        value = arguments.pop(name)
        if name not in loss.option_names and value is not None:
            owners = [key for key, kind in LOSSES.items() if name in kind.option_names]
            raise TypeError(
                f"There is no option {name!r} with this loss. It goes with loss={owners[0]!r}."
            )
        if name in loss.option_names and not is_static(loss, name):
            arguments[name] = getattr(loss, name) if value is None else value
        elif value is not None:
            check_choice(name, value, TIES) if name == "ties" else check_flag(name, value)
            loss = with_fields(loss, {name: value})
    return loss if arguments.get("strata") is None else with_fields(loss, {"stratified": True})


@functools.cache
def _method(
    squared: bool, joint: bool, has_knots: bool, has_faces: bool, reads_rows: bool, stages: Stages
) -> Method:
    method = Method(
        "penalized",
        LAM,
        stages.solve,
        solution.default_path,
        tuple({argument.name: argument for argument in _ARGUMENTS + stages.arguments}.values()),
        uses_gram=_uses_gram if squared and not reads_rows else None,
        check=_check,
        joint=joint,
        differentiable=True,
        center_y=squared,
        remedy="Raise max_iter or tol, or use float64.",
        retry={"polish": True},
        invalid="The loss is not finite on y, or y is outside its domain.",
        second_look=is_curved_after_all if has_faces else None,
        audit=stages.audit if squared else None,
        careful={"careful": True},
        matrix_free=_stays_unformed,
        pads=_pads,
    )
    return method if squared and has_knots else with_orthonormal_fallback(method)


def _stays_unformed(options: Options, design: Design) -> bool:
    suits = suits_products(options["loss"], options["penalty"], options["solver"])
    return suits or not design.by_products


def _pads(arguments: Options, static: Options) -> Pads:
    # A user's loss or penalty may hold arrays of the data's own sizes.
    loss, penalty, groups = arguments["loss"], arguments["penalty"], arguments.get("groups")
    pads = Pads.FREE_PATH if static["route"] is Route.HOMOTOPY and static["linear"] else Pads.PATH
    if loss.is_built_in:
        pads |= Pads.ROWS
    if penalty.is_built_in and (groups is None or groups.columns is None):
        pads |= Pads.COLUMNS
    is_free = _may_be_free(arguments) or not penalty.has_faces
    return pads if is_free or static["route"] is Route.SIMPLEX else pads | Pads.DEFAULT


def _may_be_free(arguments: Options) -> bool:
    return any(arguments.get(name) is not None for name in ("penalty_factor", "group_weights"))


def _uses_gram(
    rows: int, p: int, route: Route, linear: bool, careful: bool = False, **_: object
) -> bool:
    return not careful and uses_gram(rows, p, route, linear)


def _check(
    data: Data,
    names: Sequence[str] | None,
    path: Loaded | None,
    arguments: Keywords,
    static: Keywords,
) -> None:
    loss, penalty, init = arguments["loss"], arguments["penalty"], arguments["init"]
    (rows, p), outputs = data.X.shape, () if loss.couples_rows else data.y.shape[1:]
    stated, length = with_options(penalty, arguments), GRID_LENGTH if path is None else path.size
    shape, warm = (rows, p, *outputs), init is not None
    route = choose_route(loss, stated, shape, length, static["solver"], warm, by_products(data.X))
    # An eager call can look at the result first, and compile the polish only if it is needed.
    late = Route.HOMOTOPY, Route.QUASI_NEWTON, Route.PRODUCTS
    screens = route is Route.DESCENT and is_eager() and not warm and not on_accelerator()
    # In float32 the floor on a tangent's stiffness would show in `df`.
    continues = screens and static["solver"] == "auto" and data.y.dtype == np.float64
    width = block_width(stated, shape, length) if continues else 0
    screens = screens and (width > 0 or suits_screening(stated, shape, length))
    polish = not (route in late or screens) or (False if is_eager() else None)
    if route is not Route.HOMOTOPY and polish is False:
        sure_to_doubt = _may_be_free(arguments) or not getattr(penalty, "convex", True)
        sure_to_doubt |= route is Route.PRODUCTS and data.y.dtype == np.float32
        polish = None if sure_to_doubt or (path is not None and not np.all(path)) else False
    static.update(route=route, linear=isinstance(penalty, Lasso), polish=polish)
    static.update(width=width if polish is False else 0)
    arguments["columns"] = np.asarray(p, data.y.dtype)
    if init is not None and init.shape not in ((p,), (p, *outputs)):
        raise ValueError(
            f"init must be the coefficients of one model, of shape {(p, *outputs)}, but has shape "
            f"{init.shape}."
        )
    each = (rows, *outputs) if isinstance(loss, Squared) or loss.couples_outputs else (rows,)
    for name in "offset", "strata":
        if arguments.get(name) is not None and arguments[name].shape not in ((rows,), each):
            raise ValueError(
                f"{name} must have a value for each of the {rows} rows of X, but has shape "
                f"{arguments[name].shape}."
            )
    if is_eager():
        _check_contract(loss, penalty, data)
    check_domain(loss, data.y, data.weights)


def _check_contract(loss: Loss, penalty: Regularizer, data: Data) -> None:
    if not (
        loss.is_built_in
        or keeps_to_rows(in_precision(loss, data.y.dtype), data.y.reshape(len(data.y), -1))
    ):
        raise ValueError(f"loss {ROW_RULE}")
    columns = np.zeros(data.X.shape[1], data.y.dtype)
    if not (penalty.is_built_in or is_prox_of_value(in_precision(penalty, columns.dtype), columns)):
        raise ValueError(
            f"{type(penalty).__name__}.prox does not minimise ‖b − point‖² / (2·step) + "
            "value(b, lam). Check that it uses both lam and step, and agrees with value."
        )
