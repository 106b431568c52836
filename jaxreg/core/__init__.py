"""The shape of every method: `Problem` in, `Fit` out, and `Method` between them."""

from jaxreg.core.fit import Fit, Status, shrinks, without_stale_parts
from jaxreg.core.grids import NO_ROOM, room_for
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
from jaxreg.core.padding import GRID_LENGTH, Padding, Pads, is_repeated, may_pad
from jaxreg.core.predictions import load_new_rows, means
from jaxreg.core.prepare import Units, prepare_rows, row_count
from jaxreg.core.problem import GramProblem, Problem, RowProblem, largest_over_outputs
from jaxreg.core.program import Result
from jaxreg.core.solution import UNCHECKED, Solution
from jaxreg.core.table import Table, Tabular, aligned, has_values
