from jaxreg.selection.compression import compress
from jaxreg.selection.cross_validation import cross_validate
from jaxreg.selection.curve import CrossValidation
from jaxreg.selection.tuning import Tuning, tune

__all__ = ["CrossValidation", "Tuning", "compress", "cross_validate", "tune"]
