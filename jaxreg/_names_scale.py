from jaxreg import studies
from jaxreg.studies._replicate import replicate

__all__ = ["replicate", "studies"]
