"""What a prediction costs."""

from jaxreg.losses.base import Loss, Unsaved, UnsavedWithLink, is_coupled, link_of
from jaxreg.losses.contract import ROW_RULE, check_domain, is_rowwise, keeps_to_rows, traceable
from jaxreg.losses.named import (
    LOSS_ARGUMENTS,
    LOSSES,
    Logistic,
    Poisson,
    Quantile,
    RoundedQuantile,
    Squared,
    load_loss,
)
