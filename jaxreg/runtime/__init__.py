"""Control flow, batching, threads and compilation."""

from jaxreg.runtime.batching import (
    copy_to_mesh,
    even_width,
    in_pieces,
    map_batch,
    map_models,
    resolve_mesh,
)
from jaxreg.runtime.cache import enable_cache
from jaxreg.runtime.derivatives import (
    call_keeping_rule,
    elementwise_slope,
    follow_root,
    keep_nan,
    known,
    moving_jvp,
    partial_jvp,
    without_derivative,
)
from jaxreg.runtime.extras import import_extra
from jaxreg.runtime.host import (
    HOST_ELEMENTS,
    aligned_empty,
    as_dtype,
    from_host,
    may_pass_through_host,
    padded,
    repeated,
    standard_size,
)
from jaxreg.runtime.kernels import (
    argmax_magnitude,
    at,
    has_kernels,
    in_turn,
    largest_magnitude,
    put,
    put_in_step,
    single_kernel,
)
from jaxreg.runtime.keys import check_key, is_key, splittable
from jaxreg.runtime.lanes import while_loop_in_lanes
from jaxreg.runtime.limits import MAX_ELEMENTS, MAX_GRAM_COLUMNS, check_gram, check_size
from jaxreg.runtime.nodes import Node, in_precision, is_floating, static_field
from jaxreg.runtime.programs import SMALL_ELEMENTS, Recent, program
from jaxreg.runtime.runner import Placement, Runner, Work, run_batch, run_traced
from jaxreg.runtime.strategies import on_accelerator, strategy
from jaxreg.runtime.threads import thread_settings
from jaxreg.runtime.tracing import is_concrete, is_eager, missing, size_in_bytes, trace_once
from jaxreg.runtime.waiting import progress_bar, read
