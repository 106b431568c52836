"""Any built-in or user-written loss, with any built-in or user-written penalty."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxreg.core import Fit, Method, describe
from jaxreg.losses import Loss, load_loss
from jaxreg.methods.penalized.driver import fit_penalized, method_for
from jaxreg.penalties import Penalty, load_penalty
from jaxreg.shapes import ByColumn, Number, OneOrMore, Options, Values

_PARTS = ("loss", "penalty", "options")


def penalized(
    X: Values,
    y: Values,
    lam: OneOrMore | None = None,
    *,
    loss: str | Loss | Callable[[Array, Array], Array] = "squared",
    penalty: str | Penalty = "lasso",
    weights: Values | None = None,
    intercept: bool = True,
    standardize: bool = True,
    penalty_factor: ByColumn | None = None,
    solver: str = "auto",
    tol: Number | None = None,
    max_iter: Number | None = None,
    init: ByColumn | None = None,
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
    given = {name: value for name, value in locals().items() if name not in _PARTS}
    chosen, family = load_loss(loss), load_penalty(penalty, penalty_factor)
    known = {*chosen.option_names, *family.option_names} - {"corrected"}
    for name in options.keys() - known:
        raise TypeError(
            f"penalized has no option {name!r} with this loss and penalty; their options are: "
            f"{', '.join(sorted(known)) or 'none'}."
        )
    return fit_penalized("penalized", chosen, family, given | options)


def _method_for(options: Options) -> Method:
    loss, penalty = options.get("loss", "squared"), options.get("penalty", "lasso")
    return method_for(load_loss(loss), load_penalty(penalty))


describe(penalized, _method_for)
