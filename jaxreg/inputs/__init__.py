"""Reads and checks what users pass: arrays, frames, options, groups and folds."""

from jaxreg.inputs.arguments import (
    INIT,
    LAM,
    MAX_ITER,
    TOL,
    Argument,
    check_choice,
    check_count,
    check_flag,
    column_positions,
    load_placement,
)
from jaxreg.inputs.arrays import (
    Summarised,
    as_array,
    chosen_columns,
    column_names,
    design_in,
    load_lazily,
)
from jaxreg.inputs.categories import dummies
from jaxreg.inputs.data import (
    Data,
    PrecisionWarning,
    check_finite,
    check_magnitudes,
    check_values,
    design,
    load_data,
    load_without_y,
    small_weights,
    warn,
    warning_as,
)
from jaxreg.inputs.folds import Folds, indexed, load_folds, load_key, load_labels
from jaxreg.inputs.groups import Groups, load_groups
from jaxreg.inputs.keywords import explains_keywords, unknown_keyword
from jaxreg.inputs.labels import (
    align_columns,
    align_matrix,
    align_to_columns,
    check_indexes,
    has_row_labels,
)
from jaxreg.inputs.parts import Forgotten, Part, along_path, is_static, with_fields, with_options
from jaxreg.inputs.sparse import stays_sparse
