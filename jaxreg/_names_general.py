from jaxreg.core.dummies import dummies

__all__ = ["dummies"]
