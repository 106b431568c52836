"""The ways to hold X: dense, by its Gram matrix, or matrix-free."""

from jaxreg.designs.base import Design, Standardized
from jaxreg.designs.contract import check_design, column_moments, faults_of
from jaxreg.designs.dense import Dense, Gram
