"""The penalties by name, and the options that set their fields."""

import math
from collections.abc import Sequence

import numpy as np

from jaxreg.inputs import Argument, check_choice, load_groups
from jaxreg.penalties.base import Penalty
from jaxreg.penalties.bridge import Bridge
from jaxreg.penalties.concave import Mcp, Scad
from jaxreg.penalties.elastic_net import ElasticNet, Lasso, Ridge
from jaxreg.penalties.fused import Fused
from jaxreg.penalties.group import GroupLasso
from jaxreg.penalties.posing import Regularizer
from jaxreg.penalties.sup_norm import SupNorm
from jaxreg.shapes import ByColumn, Keywords, Options

PENALTIES: dict[str, type[Regularizer]] = {
    "lasso": Lasso,
    "ridge": Ridge,
    "elastic_net": ElasticNet,
    "group_lasso": GroupLasso,
    "scad": Scad,
    "mcp": Mcp,
    "fused_lasso": Fused,
    "bridge": Bridge,
    "sup_norm": SupNorm,
}
PENALTY_FACTOR = Argument("penalty_factor", 0, ends="[]", shape="columns")
L1_RATIO = Argument("l1_ratio", 0, 1, ends="[]")
PENALTY_ARGUMENTS = (
    PENALTY_FACTOR,
    L1_RATIO,
    Argument("lower", -math.inf, 0, ends="[]", shape="columns"),
    Argument("upper", 0, math.inf, ends="[]", shape="columns"),
    Argument("group_weights", 0, shape="any"),
    Argument("a", 2, ends="()"),
    Argument("gamma", 1, ends="()"),
    Argument("q", 0, ends="()"),
    Argument("nu", 0),
    Argument("pilot_lam", 0),
    Argument("phi", 0, 1, ends="[]"),
)


def load_penalty(penalty: str | Penalty, penalty_factor: ByColumn | None = None) -> Regularizer:
    """The penalty that a name stands for. Raises if a user's cannot take `penalty_factor`."""
    if isinstance(penalty, str):
        check_choice("penalty", penalty, list(PENALTIES))
        return PENALTIES[penalty].blank()
    if not isinstance(penalty, Regularizer):
        raise TypeError(
            "penalty must be a name, or an instance of a subclass of jaxreg.Penalty, "
            f"not {penalty!r}."
        )
    if penalty_factor is not None and not (penalty.is_built_in or hasattr(penalty, "factor")):
        raise TypeError(
            f"{type(penalty).__name__} cannot take penalty_factor. Give it a field named factor, "
            "with a default of 1.0, and use that in its value and prox."
        )
    return penalty


def load_group_options(options: Options, names: Sequence[str] | None, p: int) -> Keywords:
    """`groups` and `group_weights`, read. By default each column is a multi-task group."""
    groups = options.get("groups")
    groups = np.arange(p) if groups is None and options.get("multitask") else groups
    groups, weights = load_groups(groups, options.get("group_weights"), names, p)
    return {"groups": groups, "group_weights": weights}
