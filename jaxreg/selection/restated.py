"""States again the problem that a finished fit solved, for work that comes after the fit."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.core import Fit, RowProblem, Units, prepare_rows, without_stale_parts
from jaxreg.designs import Standardized
from jaxreg.inputs import (
    Argument,
    Data,
    Forgotten,
    align_matrix,
    align_to_columns,
    along_path,
    check_flag,
    check_values,
    column_names,
    is_static,
    load_data,
    with_fields,
    with_options,
)
from jaxreg.linalg import matmul
from jaxreg.losses import (
    Hinge,
    Kinked,
    Loss,
    Squared,
    load_by_row,
    load_loss,
    load_response,
    reading,
)
from jaxreg.methods.penalized.two_stage import Adaptive
from jaxreg.penalties import (
    PENALTIES,
    PENALTY_ARGUMENTS,
    GroupLasso,
    Lasso,
    LeastAngle,
    Regularizer,
    RidgeOnRss,
    load_group_options,
    load_penalty,
)
from jaxreg.runtime import in_precision
from jaxreg.shapes import Keywords, Options, Values

_SOLVER_OPTIONS = frozenset(
    {"solver", "tol", "max_iter", "max_steps", "init", "n_lam", "lam_min_ratio"}
)
# A fit from the first release, or one that a user has built, has only its name to go by.
_BY_NAME: dict[str, type[Regularizer]] = {
    **{name: PENALTIES[name] for name in PENALTIES.keys() - {"ridge", "sup_norm"}},
    **dict.fromkeys(("ols", "ridge", "ridge_by_df", "ridge_by_bound"), RidgeOnRss),
    **dict.fromkeys(("lasso_by_fraction", "lasso_by_bound", "penalized"), Lasso),
    "lar": LeastAngle,
    "adaptive_lasso": Adaptive,
}


Flags = tuple[bool, bool]
Refusal = Callable[[str, str], Exception]


class Stated(NamedTuple):
    """A fit with its loss and penalty, its data, and the options that state its objective."""

    fit: Fit
    data: Data
    given: Keywords


class Model(NamedTuple):
    """One model on the problem's scale: `coef` is (p, K), and `offset` and `lam` are (K,)."""

    loss: Loss
    penalty: Regularizer
    coef: Array
    offset: Array
    lam: Array


class Prepared(NamedTuple):
    """The rows as the solver saw them, and y as (n, K) without its centring."""

    problem: RowProblem
    units: Units
    y: Array
    given: Options

    @classmethod
    def of(cls, flags: Flags, stated: Stated) -> "Prepared":
        """Call it inside a program."""
        fit, data, given = stated
        loss: Any = given.get("loss", fit.loss)
        data = reading(loss.blank(), data, given.get("offset"))[1] if loss.is_built_in else data
        data = data._replace(y=data.y.reshape(len(data.y), -1))
        problem, units = prepare_rows(data, *flags)
        if getattr(fit.penalty, "reads_rows", False):
            # Each model may leave out other columns, which must not cost each a copy of X.
            problem = problem._replace(
                design=Standardized(problem.design, jnp.ones_like(units.scale))
            )
        return cls(problem, units, data.y, given)

    def model(self, fit: Fit) -> Model:
        """The one model of `fit`."""
        dtype, given = self.y.dtype, self.given
        loss, penalty = (
            with_options(in_precision(given.get(name, getattr(fit, name)), dtype), given)
            for name in ("loss", "penalty")
        )
        coef = fit.coef.astype(dtype).reshape(len(self.units.scale), -1)
        offset = fit.intercept.astype(dtype).reshape(-1) + matmul(self.units.x_mean, coef)
        lam = fit.details.get("lam", fit.param).astype(dtype).reshape(-1)
        if isinstance(penalty, RidgeOnRss):
            lam *= 1 if penalty.output_factor is None else penalty.output_factor
            # Ridge reports an infinite λ for the null model.
            lam = jnp.minimum(lam / self.problem.n, float(jnp.finfo(dtype).max) ** 0.5)
        scaled = coef * self.problem.scale[:, None]
        return Model(loss, penalty, scaled, offset, jnp.broadcast_to(lam, offset.shape))


def flattened(fit: Fit) -> Fit:
    """With one leading axis, whatever it had."""
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[len(fit.shape) :]), fit)


def restate(
    fit: Fit,
    arrays: tuple[Values, Values, Values | None],
    keywords: Options,
    refuse: Refusal,
    overlaps: bool = False,
) -> tuple[Flags, Stated]:
    """Reads the X, y, weights and keywords of a fit. It raises `refuse(what, why)` if it cannot.

    `overlaps` admits groups that overlap, for a caller that finds how they share a column.
    """
    (X, y, weights), options = arrays, dict(keywords)
    intercept, standardize = options.pop("intercept", True), options.pop("standardize", True)
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be a Fit, such as cv.best, not a {type(fit).__name__}.")
    loss = load_loss(options["loss"]) if "loss" in options else fit.loss or Squared()
    y = load_response(loss, y, weights, fit.labels).y
    options |= load_by_row(options, X, y)
    kinked = isinstance(loss, Kinked | Hinge)
    for name, needed in ("offset", fit.has_offset), ("strata", getattr(loss, "stratified", False)):
        if needed and options.get(name) is None:
            raise TypeError(f"This fit was made with {name}=. Pass it again.")
    data, names = load_data(X, y, weights, lambda X: not (X.by_products and kinked))
    check_values(data, names)
    if options.get("output_factor") is not None:
        options["output_factor"] = align_to_columns(
            "output_factor", options["output_factor"], column_names(y), "y"
        )
    fit = _with_parts(fit, options, refuse)
    _check_match(fit, data, names)
    given = _load_options(fit, options, names or fit.names, data)
    assert isinstance(fit.penalty, Regularizer)
    refusal = with_options(fit.penalty, given).unverifiable
    if refusal and not (overlaps and isinstance(fit.penalty, GroupLasso)):
        raise refuse(*refusal)
    for name in "loss", "penalty":
        part = getattr(fit, name)
        static = {key: given.pop(key) for key in list(given) if is_static(part, key)}
        fit = dataclasses.replace(fit, **{name: with_fields(part, static)})
        given |= {name: with_fields(given[name], static)} if name in given else {}
    centred = check_flag("intercept", intercept) or not loss.has_intercept
    return (centred, check_flag("standardize", standardize)), Stated(fit, data, given)


def _with_parts(fit: Fit, options: Keywords, refuse: Refusal) -> Fit:
    """`fit` with the loss and the penalty to check. Given ones also stay in `options`."""
    loss, penalty = without_stale_parts(fit).loss, without_stale_parts(fit).penalty
    if loss is None:
        loss, penalty = Squared(), _BY_NAME[fit.method].blank() if fit.method in _BY_NAME else None
    if penalty is None:
        raise refuse(fit.method, "it has no first-order conditions in the coefficients alone")
    if "loss" in options:
        options["loss"] = load_loss(options["loss"])
        loss = along_path(options["loss"], fit.shape)
    if "penalty" in options:
        options["penalty"] = load_penalty(options["penalty"], options.get("penalty_factor"))
        penalty = along_path(options["penalty"], fit.shape)
    for name, part in ("loss", loss), ("penalty", penalty):
        lost = any(isinstance(value, Forgotten) for value in (part, *vars(part).values()))
        if lost and name not in options:
            raise TypeError(f"The fit could not keep all of its {name}. Pass it again, as {name}=.")
    return dataclasses.replace(fit, loss=loss, penalty=penalty)


def _check_match(fit: Fit, data: Data, names: Sequence[str] | None) -> None:
    one_output = fit.loss is not None and fit.loss.couples_rows and not fit.loss.couples_outputs
    expected = (*fit.shape, data.X.shape[1], *(() if one_output else data.y.shape[1:]))
    if fit.coef.shape != expected:
        raise ValueError(
            f"X and y imply coefficients of shape {expected}, but the fit's have {fit.coef.shape}."
        )
    if names and fit.names and tuple(names) != fit.names:
        raise ValueError("X must have the fit's columns, in its order. Pass X[list(fit.names)].")


def _load_options(fit: Any, options: Options, names: Sequence[str] | None, data: Data) -> Keywords:
    """Those options that state the objective, as arrays."""
    given, p = {k: v for k, v in options.items() if k not in _SOLVER_OPTIONS}, data.X.shape[1]
    known = {
        "loss",
        "penalty",
        "penalty_factor",
        "offset",
        *fit.loss.option_names,
        *fit.penalty.option_names,
    }
    for name in given.keys() - known:
        raise TypeError(f"{fit.method} has no option {name!r}.")
    if "groups" in known:
        given |= load_group_options({"multitask": fit.penalty.multitask} | given, names, p)
    if "penalty_matrix" in given:
        given["penalty_matrix"] = align_matrix("penalty_matrix", given["penalty_matrix"], names)
    ranges = {argument.name: argument for argument in PENALTY_ARGUMENTS}
    for name in given.keys() - {"groups", "loss", "penalty"}:
        if given[name] is not None and not any(
            is_static(part, name) for part in (fit.loss, fit.penalty)
        ):
            argument = ranges.get(name, Argument(name, ends="[]", shape="any"))
            given[name] = argument.load(given[name], data.X.dtype, names, p)
            argument.check(given[name], names)
    return given
