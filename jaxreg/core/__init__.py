"""The shape of every method: `Problem` in, `Fit` out, and `Method` between them."""

from jaxreg.core.fit import Fit, Status, load_new_rows, shrinks, without_stale_parts
from jaxreg.core.method import NO_OPTIMUM, ConvergenceWarning, Method, describe, description_of
from jaxreg.core.moments import (
    Moments,
    merge,
    moments_of,
    no_moments,
    origin_of,
    pool_means,
    pool_moments,
    shares_of,
)
from jaxreg.core.padding import (
    GRID_LENGTH,
    Padding,
    Pads,
    from_host,
    is_repeated,
    may_pad,
    padded,
    repeated,
    standard_size,
)
from jaxreg.core.prepare import Units, prepare_rows
from jaxreg.core.problem import GramProblem, Problem, RowProblem, largest_over_outputs
from jaxreg.core.program import UNCHECKED, Result, Solution
from jaxreg.core.table import Table, Tabular, aligned, has_values
