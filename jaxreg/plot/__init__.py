"""Matplotlib figures. Each function takes an optional Axes and returns the one it drew on."""

from jaxreg.plot._study import study

__all__ = ["study"]
