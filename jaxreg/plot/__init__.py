"""Matplotlib figures. Each function takes an optional Axes and returns the one it drew on.

`comparison` draws several, so it takes and returns a Figure.
"""

from jaxreg.plot._comparison import comparison
from jaxreg.plot._cv import cv
from jaxreg.plot._intervals import intervals
from jaxreg.plot._path import path
from jaxreg.plot._stability import stability
from jaxreg.plot._study import study
from jaxreg.plot._tuning import tuning

__all__ = ["comparison", "cv", "intervals", "path", "stability", "study", "tuning"]
