"""Simulation studies: data generators, running summaries, and two figures of the textbook."""

from jaxreg.studies._figures import figure_3_6, figure_3_16
from jaxreg.studies._generators import Simulation, covariance, simulate
from jaxreg.studies._run import run, squared_error
from jaxreg.studies._study import Study

__all__ = [
    "Simulation",
    "Study",
    "covariance",
    "figure_3_6",
    "figure_3_16",
    "run",
    "simulate",
    "squared_error",
]
