"""The keywords that the penalised methods share."""

import inspect
from collections.abc import Callable
from typing import ParamSpec, TypedDict

from jaxreg.core import Fit
from jaxreg.inputs import explains_keywords
from jaxreg.losses import LossLike
from jaxreg.shapes import ByColumn, Number, Options, Values

Arguments = ParamSpec("Arguments")


class Shared(TypedDict, total=False):
    """See `lasso`."""

    weights: Values | None
    intercept: bool
    standardize: bool
    penalty_factor: ByColumn | None
    solver: str
    tol: Number | None
    max_iter: Number | None
    init: ByColumn | None
    n_lam: int
    lam_min_ratio: Number | None
    loss: LossLike
    offset: Values | None
    delta: Number | None
    quantile: Number | None
    power: Number | None
    grouped: bool | None
    ties: str | None
    strata: Values | None


DEFAULTS: Options = dict.fromkeys(Shared.__annotations__) | {
    "intercept": True,
    "standardize": True,
    "solver": "auto",
    "n_lam": 100,
    "loss": "squared",
}
LOSS_OPTIONS = ("delta", "quantile", "power", "grouped", "ties", "strata")


def with_shared_keywords(function: Callable[Arguments, Fit]) -> Callable[Arguments, Fit]:
    """Lists `**options: Unpack[Shared]` in the signature, for help and for the checks."""
    signature = inspect.signature(function)
    own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    shared = [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=DEFAULTS[name], annotation=kind
        )
        for name, kind in Shared.__annotations__.items()
    ]
    vars(function)["__signature__"] = signature.replace(parameters=[*own, *shared])
    return explains_keywords(function)
