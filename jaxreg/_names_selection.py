from jaxreg.selection.compression import compress
from jaxreg.selection.cross_validation import cross_validate
from jaxreg.selection.curve import CrossValidation

__all__ = ["CrossValidation", "compress", "cross_validate"]
