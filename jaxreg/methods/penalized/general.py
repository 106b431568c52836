"""Any built-in or user-written loss, with any built-in or user-written penalty."""

from typing import Any

from jaxreg.core import Fit, Method, describe
from jaxreg.losses import LossLike, load_loss
from jaxreg.methods.penalized.driver import fit_penalized, method_for
from jaxreg.methods.penalized.keywords import DEFAULTS
from jaxreg.penalties import Penalty, load_penalty
from jaxreg.shapes import ByColumn, Number, OneOrMore, Options, Values


def penalized(
    X: Values,
    y: Values,
    lam: OneOrMore | None = None,
    *,
    loss: LossLike = "squared",
    penalty: str | Penalty = "lasso",
    weights: Values | None = None,
    intercept: bool = True,
    standardize: bool = True,
    penalty_factor: ByColumn | None = None,
    solver: str = "auto",
    tol: Number | None = None,
    max_iter: Number | None = None,
    init: ByColumn | None = None,
    offset: Values | None = None,
    **options: Any,
) -> Fit:
    """Minimises the weighted mean of loss(y, intercept + Xβ), plus penalty(β, lam).

    For a loss other than the squared, `details["loss"]` is its mean on the training rows, and `gap`
    is the relative optimality residual. The arguments not listed here are those of `lasso`.

    Args:
        penalty: "lasso", "ridge", "elastic_net", "group_lasso", "scad", "mcp", "fused_lasso",
            "bridge" or "sup_norm"; or a `Penalty`.
        penalty_factor: (p,). A `Penalty` takes it by having a field named `factor`.
        **options: Those of a named penalty: `l1_ratio`, `lower`, `upper`, `groups`,
            `group_weights`, `a`, `gamma` and `q`, as in the function of the same name.
    """
    given = {name: value for name, value in locals().items() if name in DEFAULTS}
    chosen, family = load_loss(loss), load_penalty(penalty, penalty_factor)
    known = {*chosen.option_names, *family.option_names} - {"corrected"}
    for name in options.keys() - known - {"n_lam", "lam_min_ratio"}:
        raise TypeError(
            f"penalized has no option {name!r} with this loss and penalty; their options are: "
            f"{', '.join(sorted(known)) or 'none'}."
        )
    return fit_penalized("penalized", family, (X, y, lam), given | options)


def _method_for(options: Options) -> Method:
    loss, penalty = options.get("loss", "squared"), options.get("penalty", "lasso")
    return method_for(load_loss(loss), load_penalty(penalty))


describe(penalized, _method_for)
