"""Simulation studies: data generators, running summaries, comparisons, and ready-made studies."""

from jaxreg.studies._bootstrap import Bootstrap, bootstrap
from jaxreg.studies._compare import compare
from jaxreg.studies._comparison import Comparison
from jaxreg.studies._diagnostics import bias_variance, degrees_of_freedom, support_recovery
from jaxreg.studies._figures import figure_3_6, figure_3_16
from jaxreg.studies._generators import Simulation, covariance, simulate
from jaxreg.studies._irrepresentable import irrepresentable
from jaxreg.studies._run import run, squared_error
from jaxreg.studies._selection import selection_study
from jaxreg.studies._study import Study
from jaxreg.studies._trial import Trial

__all__ = [
    "Bootstrap",
    "Comparison",
    "Simulation",
    "Study",
    "Trial",
    "bias_variance",
    "bootstrap",
    "compare",
    "covariance",
    "degrees_of_freedom",
    "figure_3_6",
    "figure_3_16",
    "irrepresentable",
    "run",
    "selection_study",
    "simulate",
    "squared_error",
    "support_recovery",
]
