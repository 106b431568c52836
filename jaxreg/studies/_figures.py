"""The two simulation studies of The Elements of Statistical Learning, chapter 3."""

from collections import OrderedDict
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.core import Fit
from jaxreg.inputs import check_count
from jaxreg.linalg import divide_or_zero, matmul
from jaxreg.methods.paths.forward_stagewise import forward_stagewise
from jaxreg.methods.paths.lar import lar
from jaxreg.methods.subsets.best_subset import best_subset
from jaxreg.methods.subsets.nested import backward_stepwise, forward_stepwise
from jaxreg.runtime import map_batch
from jaxreg.studies._generators import Simulation, simulate
from jaxreg.studies._run import run, squared_error
from jaxreg.studies._study import Study

_COLUMNS = 31
_FRACTIONS = np.arange(101) / 100
# Forward stagewise only approaches least squares. The book stops it at correlations of 1e-4.
_STAGEWISE_TOL = 1e-5
_ERROR_LABEL = "E‖β̂ − β‖²"


def figure_3_6(key: Array, replicates: int = 50, **options: Any) -> Study:
    """ESL Figure 3.6: E‖β̂ − β‖² of four subset methods against the subset size, 0 to 31.

    There are 300 rows and 31 columns with pairwise correlation 0.85. Ten coefficients are drawn
    with variance 0.4, and the noise has variance 6.25. Every curve starts at E‖β‖² = 4 and ends at
    the risk of least squares, 4.68.

    The curves are `best_subset`, which is exact, `forward_stepwise`, `backward_stepwise` and
    `forward_stagewise`, at its last step with that many non-zero coefficients.

    Args:
        key: A JAX random key.
        replicates: How many data sets to draw.
        options: `start`, `checkpoint`, `batch_size`, `mesh` and `progress`, as in `run`.
    """
    return run(
        errors_by_size,
        key,
        check_count("replicates", replicates),
        x=np.arange(_COLUMNS + 1),
        title="Figure 3.6",
        x_label="subset size",
        y_label=_ERROR_LABEL,
        **options,
    )


def figure_3_16(key: Array, replicates: int = 50, **options: Any) -> Study:
    """ESL Figure 3.16: E‖β̂ − β‖² of five paths against the fraction of their L1 arc length.

    The design is that of `figure_3_6` with 100 rows, so the curves run from 4 to 18.66. They are
    `forward_stepwise`, `lar`, `lasso`, `forward_stagewise` and `incremental_forward_stagewise`
    (FS₀). Each path is linear between its steps, and its length is measured on standardised
    columns. The arguments are those of `figure_3_6`.
    """
    return run(
        errors_by_arc_length,
        key,
        check_count("replicates", replicates),
        x=_FRACTIONS,
        title="Figure 3.16",
        x_label="fraction of L1 arc length",
        y_label=_ERROR_LABEL,
        **options,
    )


def draw(key: Array, rows: int) -> Simulation:
    """One data set of either figure."""
    return simulate(
        key, rows, _COLUMNS, correlation=0.85, nonzero=10, coef_variance=0.4, noise_variance=6.25
    )


def errors_by_size(key: Array) -> dict[str, Array]:
    """One replicate of Figure 3.6."""
    X, y, coef, _ = draw(key, 300)
    paths = {
        "best_subset": best_subset(X, y),
        "forward_stepwise": forward_stepwise(X, y),
        "backward_stepwise": backward_stepwise(X, y),
        "forward_stagewise": forward_stagewise(X, y, along="size", tol=_STAGEWISE_TOL),
    }
    return OrderedDict((name, squared_error(path, coef)) for name, path in paths.items())


def errors_by_arc_length(key: Array) -> dict[str, Array]:
    """One replicate of Figure 3.16."""
    X, y, coef, _ = draw(key, 100)
    paths = [
        forward_stepwise(X, y),
        *(lar(X, y, variant=variant) for variant in ("lar", "lasso", "stagewise")),
    ]
    stepwise, least_angle, lasso, incremental = _along_arcs(paths, coef, X.std(0))
    stagewise = forward_stagewise(X, y, _FRACTIONS, along="fraction", tol=_STAGEWISE_TOL)
    return OrderedDict(
        forward_stepwise=stepwise,
        lar=least_angle,
        lasso=lasso,
        forward_stagewise=squared_error(stagewise, coef),
        incremental_forward_stagewise=incremental,
    )


def _along_arcs(paths: Sequence[Fit], coef: Array, scale: Array) -> Array:
    """‖β̂ − β‖² at each fraction of the L1 length of the polygon through each path's models."""

    def along_arc(knots: Array) -> Array:
        lengths = matmul(abs(jnp.diff(knots, axis=0)), scale)
        ends = jnp.cumsum(lengths)
        targets = _FRACTIONS.astype(ends.dtype) * ends[-1]
        side = jnp.searchsorted(ends, targets, method="compare_all")
        back = divide_or_zero(ends[side] - targets, lengths[side])[:, None]
        return ((back * knots[side] + (1 - back) * knots[side + 1] - coef[None]) ** 2).sum(1)

    # Padded to one length, the paths share one compiled body.
    longest = max(map(len, paths))
    knots = [jnp.pad(path.coef, ((0, longest - len(path)), (0, 0)), "edge") for path in paths]
    solved = jnp.concatenate([path.converged for path in paths]).all()
    return jnp.where(solved, map_batch(along_arc, jnp.stack(knots)), jnp.nan)
