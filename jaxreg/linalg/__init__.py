"""Products, factorisations and the thresholds of round-off."""

from jaxreg.linalg.blocks import (
    LONGEST_SUM,
    Block,
    cached_rows,
    map_blocks,
    sum_and_map_blocks,
    sum_blocks,
)
from jaxreg.linalg.cholesky import (
    cholesky_inverse,
    exceeds,
    factored,
    inverse_factor,
    solve_factored,
)
from jaxreg.linalg.iterative import Approach, conjugate_gradients
from jaxreg.linalg.listed import (
    FEW_COLUMNS,
    Subset,
    combine_rows,
    dot_rows,
    is_worth_listing,
    subset,
)
from jaxreg.linalg.orthogonal import gram_schmidt, householder, pivoted_factor
from jaxreg.linalg.products import (
    aligned_to,
    column_means,
    divide_or_zero,
    heaviest_row,
    irregular,
    matmul,
    promoted,
    ratio_or,
    row_products,
    safe_sqrt,
    sum_over_rows,
    transposed,
)
from jaxreg.linalg.quantiles import typical_size, weighted_quantile
from jaxreg.linalg.svd import (
    CROSS_PRODUCT_WORK,
    Singular,
    decompose,
    graded_svd,
    least_safe_eigenvalue,
    plain_svd,
)
from jaxreg.linalg.thresholds import (
    attainable,
    deepest_stage,
    drift,
    epsilon,
    exact_fit,
    graded,
    half_digits,
    imperceptible,
    noticeable,
    rank_tolerance,
    remnant,
    resolution,
    smallest_square,
    tolerance,
    vanishing_ridge,
    well_conditioned,
)
