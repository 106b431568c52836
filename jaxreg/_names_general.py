from jaxreg.core.dummies import dummies
from jaxreg.methods.adaptive_lasso import adaptive_lasso
from jaxreg.methods.bridge import bridge
from jaxreg.methods.dantzig import dantzig
from jaxreg.methods.fused_lasso import fused_lasso
from jaxreg.methods.penalized import penalized
from jaxreg.methods.relaxed_lasso import relaxed_lasso
from jaxreg.penalties.base import Penalty
from jaxreg.penalties.losses import Loss

__all__ = [
    "Loss",
    "Penalty",
    "adaptive_lasso",
    "bridge",
    "dantzig",
    "dummies",
    "fused_lasso",
    "penalized",
    "relaxed_lasso",
]
