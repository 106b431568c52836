from jaxreg.methods.ols import ols
from jaxreg.methods.ridge import ridge, ridge_by_bound, ridge_by_df, ridge_gcv, ridge_loo

__all__ = ["ols", "ridge", "ridge_by_bound", "ridge_by_df", "ridge_gcv", "ridge_loo"]
