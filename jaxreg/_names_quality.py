from jaxreg.selection.conditions import optimality

__all__ = ["optimality"]
