from jaxreg.methods.lar import lar, lasso_by_bound, lasso_by_fraction

__all__ = ["lar", "lasso_by_bound", "lasso_by_fraction"]
