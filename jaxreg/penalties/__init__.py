"""What a coefficient costs: the value, proximal map and optimality test of each penalty."""

from jaxreg.penalties.base import RIDGE_GRID_RATIO, Face, Penalty, PiecewiseSmooth, soft_threshold
from jaxreg.penalties.bridge import Bridge
from jaxreg.penalties.concave import Mcp, Scad, Tangent
from jaxreg.penalties.contract import is_prox_of_value
from jaxreg.penalties.elastic_net import ElasticNet, Lasso, LeastAngle, Ridge, RidgeOnRss
from jaxreg.penalties.fused import Fused
from jaxreg.penalties.group import GroupLasso, GroupNorms
from jaxreg.penalties.named import (
    L1_RATIO,
    PENALTIES,
    PENALTY_ARGUMENTS,
    PENALTY_FACTOR,
    load_group_options,
    load_penalty,
)
from jaxreg.penalties.posing import Posed, Regularizer, without_excluded
from jaxreg.penalties.separable import Separable
