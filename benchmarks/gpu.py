"""Compiles for an H100 without one, and counts loops, kernels and scratch memory. Nothing runs.

    pip install "jax[cuda13]"
    python -m benchmarks.gpu [names] [--dtypes float32] [--modes gradient]

Each program fits 4,096 problems of 100 × 31 side by side, except those named "large". The command
fails if one does not compile, or breaks a limit.
"""

import argparse
import dataclasses
import functools
import itertools
import math
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jaxreg
from benchmarks.compiled import Module, for_h100
from jaxreg.runtime.batching import MEMORY_SHARE
from jaxreg.runtime.flatten import DEEPEST
from jaxreg.runtime.tracing import peak_bytes, size_in_bytes
from jaxreg.studies._figures import errors_by_arc_length, errors_by_size

WIDTH, ROWS, COLUMNS, LARGE = 4096, 100, 31, (100_000, 5_000)
MOST_KNOT_KERNELS, MOST_SCRATCH = 12, 10
Fitter = Callable[[Any, Any], Any]


def _with_loss(loss: str, response: Callable[[Any], Any]) -> Fitter:
    return lambda X, y: jaxreg.lasso(X, response(y), loss=loss)


def _labels(y: Any) -> Any:
    return (y > 0).astype(y.dtype)


def _key(y: Any) -> Any:
    return jax.random.key(jnp.argmax(y))


def _outputs(method: Callable[..., Any]) -> Fitter:
    return lambda X, y: method(X, jnp.stack([y, y**2, X[:, 0] * y], 1))


def _on_sparse(loss: str, response: Callable[[Any], Any]) -> Fitter:
    def fit(X: Any, y: Any) -> Any:
        """The problems share one matrix, and X gives the weights."""
        matrix = sparse.random(ROWS, COLUMNS, 0.1, dtype=y.dtype, random_state=0)
        design = dataclasses.replace(jaxreg.design(matrix), prefers_dense=False)
        return jaxreg.lasso(design, response(y), weights=X[:, 0] ** 2, loss=loss)

    return fit


_PATHS = "ridge lasso elastic_net adaptive_lasso relaxed_lasso scad mcp fused_lasso bridge"
_OTHERS = """ols dantzig lar lasso_by_fraction lasso_by_bound ridge_by_df ridge_by_bound pcr pls
forward_stagewise forward_stepwise backward_stepwise stepwise best_subset"""
_RESPONSES: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("huber", "quantile"), jnp.asarray),
    **dict.fromkeys(("logistic", "hinge", "squared_hinge", "exponential"), _labels),
    **dict.fromkeys(("poisson", "gamma", "tweedie"), jnp.exp),
    "multinomial": lambda y: jax.nn.softmax(jnp.stack([y, -y, 0 * y], 1)),
    "cox": lambda y: jnp.stack([y, _labels(y)], 1),
}


def _plain(names: str) -> dict[str, Fitter]:
    return {name: lambda X, y, n=name: getattr(jaxreg, n)(X, y) for name in names.split()}


PENALIZED: dict[str, Fitter] = {
    **_plain(_PATHS),
    "group_lasso": lambda X, y: jaxreg.group_lasso(X, y, groups=np.arange(COLUMNS) // 4),
    **{loss: _with_loss(loss, response) for loss, response in _RESPONSES.items()},
    "sparse": _on_sparse("squared", jnp.asarray),
    "sparse-logistic": _on_sparse("logistic", _labels),
}
CASES: dict[str, Fitter] = {
    **PENALIZED,
    **_plain(_OTHERS),
    "FS0": lambda X, y: jaxreg.lar(X, y, variant="stagewise"),
    "swap": lambda X, y: jaxreg.best_subset(X, y, search="swap"),
    "reduced_rank": _outputs(jaxreg.reduced_rank),
    "curds_and_whey": _outputs(jaxreg.curds_and_whey),
    "cross_validate": lambda X, y: jaxreg.cross_validate(jaxreg.lasso, X, y),
    "leave_one_out": lambda X, y: jaxreg.leave_one_out(jaxreg.lasso, X, y),
    "tune": lambda X, y: jaxreg.tune(jaxreg.ridge, X, y, {"lam": 1.0}).fit,
    "figure_3_6": lambda X, y: errors_by_size(_key(y)),
    "figure_3_16": lambda X, y: errors_by_arc_length(_key(y)),
    "large-lasso": lambda X, y: jaxreg.lasso(X, y),
    "large-logistic": _with_loss("logistic", _labels),
}


def measure(name: str, dtype: str, mode: str) -> tuple[list[str], list[str]]:
    """The cells of one line of the table, and the limits that it breaks."""
    fit, began = CASES[name], time.perf_counter()

    def size(X: Any, y: Any) -> Any:
        result = fit(X, y)
        return ((result.coef if isinstance(result, jaxreg.Fit) else result.mean) ** 2).sum()

    function = jax.grad(size) if mode == "gradient" else fit
    shape = LARGE if name.startswith("large") else (WIDTH, ROWS, COLUMNS)
    placed, count = functools.partial(jax.ShapeDtypeStruct, dtype=dtype), math.prod(shape[:-2])
    data = placed(shape), placed(shape[:-1])
    with jaxreg.strategy("accelerator"), jax.enable_x64(dtype == "float64"):
        one = jax.jit(function)
        planned = peak_bytes(one.trace(placed(shape[-2:]), placed(shape[-2:-1])).jaxpr.jaxpr)
        compiled = for_h100(jax.vmap(one) if count > 1 else one, *data)
    loops, memory = list(Module(compiled.as_text() or "").loops()), compiled.memory_analysis()
    scratch, held = memory.temp_size_in_bytes, size_in_bytes((data, compiled.out_info))
    share = scratch / held / (10 if name == "cross_validate" else 1)
    over_plan = (scratch + memory.output_size_in_bytes) / count / planned
    depth = max((loop.depth for loop in loops), default=0)
    knots = [loop.trip.kernels for loop in loops if "knots" in loop.instruction.attributes]
    limits = {"batch size": over_plan > MEMORY_SHARE}
    if mode == "fit" and count > 1:
        limits["depth"] = depth > DEEPEST
        limits["scratch"] = share > MOST_SCRATCH and name in (*PENALIZED, "cross_validate")
        # Ten folds make a batch so wide that XLA chooses to fuse less.
        most = MOST_KNOT_KERNELS + 2 * (name == "cross_validate")
        limits["knot"] = max(knots) > most if knots else name == "lasso"
    cells = [
        sum(loop.instruction.fixed_trips is None for loop in loops),
        depth,
        f"{max((loop.trip.kernels for loop in loops), default=0):.0f}",
        f"{max(knots):.0f}" if knots else "",
        f"{scratch / count / 1e3:,.0f}",
        f"{share:.1f}",
        f"{over_plan:.1f}",
        f"{time.perf_counter() - began:.0f}",
    ]
    return [*map(str, cells)], [limit for limit, broken in limits.items() if broken]


def main() -> int:
    """Prints a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--dtypes", nargs="+", default=["float32", "float64"])
    parser.add_argument("--modes", nargs="+", default=["fit", "gradient"], help="gradient is in X")
    jax.config.update("jax_platforms", "cpu")
    options, failed = parser.parse_args(), False
    print(
        "| work | type | mode | open loops | nested | kernels in the largest loop body | in a knot "
        "| scratch a fit, kB | over data and result | memory over the plan | seconds | faults |\n"
        + "|---" * 12
        + "|"
    )
    for case in itertools.product(options.names, options.dtypes, options.modes):
        if case[0].startswith("figure") and case[2] == "gradient":
            continue
        try:
            cells, faults = measure(*case)
        except NotImplementedError:
            cells, faults = ["it has no derivative"], []
        except jax.errors.JaxRuntimeError as error:
            cells, faults = [], [str(error).splitlines()[0][:200]]
        print("|", " | ".join([*case, *cells, ", ".join(faults)]), "|", flush=True)
        failed |= bool(faults)
        jax.clear_caches()
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
