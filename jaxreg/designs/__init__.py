"""The ways to hold X: dense, by its Gram matrix, sparse, or matrix-free."""

from jaxreg.designs.base import FACTORED_ELEMENTS, KEEP_SPARSE, Design, Standardized, by_products
from jaxreg.designs.contract import check_design, faults_of
from jaxreg.designs.dense import BothWays, Dense, Gram
from jaxreg.designs.kernels import STRIDE
from jaxreg.designs.sparse import RUN, Sparse
