"""What a prediction costs."""

from jaxreg.losses.base import (
    Likelihood,
    Loss,
    Unsaved,
    UnsavedWithLink,
    is_coupled,
    link_of,
    usable,
)
from jaxreg.losses.classes import Binary, Hinge, Logistic, Margins, Multinomial
from jaxreg.losses.contract import ROW_RULE, check_domain, is_rowwise, keeps_to_rows, traceable
from jaxreg.losses.counts import Poisson
from jaxreg.losses.cox import TIES, Cox, RiskSets
from jaxreg.losses.named import LOSS_ARGUMENTS, LOSSES, OFFSET, LossLike, load_loss
from jaxreg.losses.residuals import Kinked, Quantile, Rounded, Squared, SquaredOverOutputs
from jaxreg.losses.responses import (
    Labels,
    check_offset,
    levels_of,
    load_by_row,
    load_response,
    load_strata,
    reading,
)
