"""Any built-in or user-written loss, with any built-in or user-written penalty."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxreg.core.arguments import Argument, check_choice, check_flag
from jaxreg.core.arrays import column_names
from jaxreg.core.data import load_data
from jaxreg.core.fit import Fit
from jaxreg.core.method import Method
from jaxreg.core.problem import Problem
from jaxreg.core.program import in_precision
from jaxreg.methods.bridge import BRIDGE, Q
from jaxreg.methods.composite import Family, composite_method
from jaxreg.methods.concave import MCP_GAMMA, SCAD_A, pose_mcp, pose_scad
from jaxreg.methods.elastic_net import BOUNDS, pose_elastic_net
from jaxreg.methods.fused_lasso import FUSED
from jaxreg.methods.group_lasso import GROUP_ARGUMENTS, pose_group_lasso
from jaxreg.methods.groups import load_groups
from jaxreg.methods.sparse import Posed, without_excluded
from jaxreg.penalties.base import Penalty
from jaxreg.penalties.losses import (
    FunctionLoss,
    Huber,
    Logistic,
    Loss,
    Poisson,
    Quantile,
    Squared,
    link_of,
)
from jaxreg.penalties.sup_norm import SupNorm


def _pose_given(problem: Problem, penalty: Any, penalty_factor: Array | None = None) -> Posed:
    penalty = in_precision(penalty, problem.n.dtype)
    if penalty_factor is not None:
        problem, factor = without_excluded(problem, penalty_factor)
        penalty = dataclasses.replace(penalty, factor=penalty.factor * factor)
    return Posed(problem, penalty, may_be_free=jnp.ndim(getattr(penalty, "factor", 1)) > 0)


def _pose_sup_norm(problem: Problem, penalty_factor: Array | None = None) -> Posed:
    return _pose_given(problem, SupNorm(), penalty_factor)


_UNBOUNDED = {"lower": None, "upper": None}
# Each name's options, with their defaults.
_PENALTIES: dict[str, tuple[Family, Mapping[str, Any]]] = {
    "lasso": (Family(pose_elastic_net), _UNBOUNDED),
    "ridge": (Family(functools.partial(pose_elastic_net, l1_ratio=0.0), True), _UNBOUNDED),
    "elastic_net": (Family(pose_elastic_net, True), {"l1_ratio": 0.5, **_UNBOUNDED}),
    "group_lasso": (
        Family(pose_group_lasso, True),
        {"groups": None, "l1_ratio": 0.0, "group_weights": None},
    ),
    "scad": (Family(pose_scad), {"a": 3.7}),
    "mcp": (Family(pose_mcp), {"gamma": 3.0}),
    "fused_lasso": (FUSED, {"l1_ratio": 0.5}),
    "bridge": (BRIDGE, {"q": 0.5}),
    "sup_norm": (Family(_pose_sup_norm), {}),
}
_LOSSES: dict[str, tuple[Loss, Mapping[str, Any]]] = {
    "squared": (Squared(), {}),
    "huber": (Huber(), {"delta": 1.0}),
    "absolute": (Quantile(0.5, 2.0), {}),
    "quantile": (Quantile(), {"quantile": 0.5}),
    "logistic": (Logistic(), {}),
    "poisson": (Poisson(), {}),
}
_ARGUMENTS = (
    *BOUNDS,
    *GROUP_ARGUMENTS,
    SCAD_A,
    MCP_GAMMA,
    Q,
    Argument("delta", 0, ends="()"),
    Argument("quantile", 0, 1, ends="()"),
)


@functools.cache
def _method(route: str) -> Method:
    return composite_method("penalized", route, _ARGUMENTS)


def penalized(
    X: Any,
    y: Any,
    lam: Any = None,
    *,
    loss: str | Loss | Callable[[Array, Array], Array] = "squared",
    penalty: str | Penalty = "lasso",
    weights: Any = None,
    intercept: bool = True,
    standardize: bool = True,
    penalty_factor: Any = None,
    solver: str = "auto",
    tol: Any = None,
    max_iter: Any = None,
    init: Any = None,
    **options: Any,
) -> Fit:
    """Minimises the weighted mean of loss(y, intercept + Xβ), plus penalty(β, lam).

    `predict` gives the linear prediction: log-odds for the logistic loss and the log of the mean
    for the Poisson. For a loss other than the squared, `details["loss"]` is its mean on the
    training rows and `gap` is the relative optimality residual. The absolute and quantile losses
    have no derivative. The arguments not listed here are those of `lasso`.

    Args:
        loss: "squared", "huber", "absolute", "quantile", "logistic" or "poisson"; a smooth
            function `(y, prediction) -> one value for each row`; or a `Loss`.
        penalty: "lasso", "ridge", "elastic_net", "group_lasso", "scad", "mcp", "fused_lasso",
            "bridge" or "sup_norm"; or a `Penalty`.
        penalty_factor: (p,). A `Penalty` takes it by having a field named `factor`.
        **options: Those of a named loss or penalty: `delta=1.0` for "huber", in the units of y;
            `quantile=0.5`; and `l1_ratio`, `lower`, `upper`, `groups`, `group_weights`, `a`,
            `gamma` and `q`, as in the function of the same name as the penalty.
    """
    chosen, loss_options = load_loss(loss)
    family, penalty_options = load_penalty(penalty, penalty_factor)
    known = {**loss_options, **penalty_options}
    for name in options.keys() - known.keys():
        offered = ", ".join(sorted(known.keys() - {"penalty"})) or "none"
        raise TypeError(
            f"penalized has no option {name!r} with this loss and penalty; their options are: "
            f"{offered}."
        )
    arguments = {**known, **options}
    if "groups" in arguments:
        p = X.shape[1] if len(getattr(X, "shape", ())) == 2 else load_data(X, y)[0].X.shape[1]
        arguments["groups"], arguments["group_weights"] = load_groups(
            arguments["groups"], arguments["group_weights"], column_names(X), p
        )

    if isinstance(chosen, Squared):
        route = "squared"
    else:
        arguments["loss"] = chosen
        plain = penalty == "lasso" and arguments["lower"] is None and arguments["upper"] is None
        kinked = "simplex" if plain and solver == "auto" else "kinked"
        route = kinked if isinstance(chosen, Quantile) else "smooth"
    fit = _method(route)(
        X,
        y,
        lam,
        weights=weights,
        intercept=intercept,
        standardize=standardize,
        static={
            "family": family,
            "solver": solver,
            "fits_offset": check_flag("intercept", intercept),
        },
        penalty_factor=penalty_factor,
        tol=tol,
        max_iter=max_iter,
        init=init,
        **arguments,
    )
    return dataclasses.replace(fit, link=link_of(chosen))


def load_loss(loss: Any) -> tuple[Loss, Mapping[str, Any]]:
    """The loss, and the defaults of the options that replace its fields."""
    if isinstance(loss, str):
        check_choice("loss", loss, list(_LOSSES))
        return _LOSSES[loss]
    if isinstance(loss, Loss):
        return loss, {}
    if callable(loss) and not isinstance(loss, type):
        return FunctionLoss(loss), {}
    raise TypeError(
        "loss must be a name, a function of y and the prediction, or an instance of a subclass of "
        f"jaxreg.Loss, not {loss!r}."
    )


def load_penalty(penalty: Any, penalty_factor: Any) -> tuple[Family, Mapping[str, Any]]:
    """The family, and the defaults of the options that its `pose` takes."""
    if isinstance(penalty, str):
        check_choice("penalty", penalty, list(_PENALTIES))
        return _PENALTIES[penalty]
    if not isinstance(penalty, Penalty):
        raise TypeError(
            "penalty must be a name, or an instance of a subclass of jaxreg.Penalty, "
            f"not {penalty!r}."
        )
    if penalty_factor is not None and not hasattr(penalty, "factor"):
        raise TypeError(
            f"{type(penalty).__name__} cannot take penalty_factor. Give it a field named factor, "
            "with a default of 1.0, and use that in its value and prox."
        )
    return Family(_pose_given), {"penalty": penalty}
