"""Exact, batched and differentiable linear regression in JAX."""

from jaxreg._names_general import *  # noqa: F403
from jaxreg._names_lead import *  # noqa: F403
from jaxreg._names_linear import *  # noqa: F403
from jaxreg._names_quality import *  # noqa: F403
from jaxreg._names_scale import *  # noqa: F403
from jaxreg._names_selection import *  # noqa: F403
from jaxreg._names_sparse import *  # noqa: F403
from jaxreg._names_subsets import *  # noqa: F403
from jaxreg.core.data import PrecisionWarning
from jaxreg.core.fit import Fit, Status
from jaxreg.core.method import ConvergenceWarning
from jaxreg.core.strategy import strategy

__all__ = ["ConvergenceWarning", "Fit", "PrecisionWarning", "Status", "strategy"]
