"""Compiles for an H100 without one, and counts loops, kernels and scratch memory. Nothing runs.

    pip install "jax[cuda13]"
    python -m benchmarks.gpu [names] [--dtypes float32] [--gradient]

Each program fits 4,096 problems of 100 × 31 side by side, except those named "large".
"""

import argparse
import functools
import re
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxreg
from jaxreg import studies
from jaxreg.runtime import size_in_bytes

WIDTH, ROWS, COLUMNS, LARGE = 4096, 100, 31, (100_000, 5_000)
_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    **dict(zip((f"thread_dim_limit_{a}" for a in "xyz"), (1024, 1024, 64), strict=True)),
    **dict(zip((f"block_dim_limit_{a}" for a in "xyz"), (2**31 - 1, 65535, 65535), strict=True)),
    "shared_memory_per_block": 49152,
    "shared_memory_per_block_optin": 232448,
    "shared_memory_per_core": 233472,
    "registers_per_block_limit": 65536,
    "registers_per_core_limit": 65536,
    "memory_bandwidth": 3352320000000,
    "l2_cache_size": 52428800,
    "device_memory_size": 84942979072,
}
_LAUNCHES = re.compile(r"[\]})] (fusion|custom-call|copy|sort|cholesky|triangular-solve)\(")
_CALLED = re.compile(
    r"(?:body|condition|\w+_computation)=%?([\w.-]+)|branch_computations=\{(.*?)\}"
)

Fitter = Callable[[Any, Any], Any]


def _with_loss(loss: str, response: Callable[[Any], Any]) -> Fitter:
    return lambda X, y: jaxreg.lasso(X, response(y), loss=loss).coef


def _labels(y: Any) -> Any:
    return (y > 0).astype(y.dtype)


def _key(y: Any) -> Any:
    return jax.random.key(jnp.argmax(y))


_PLAIN = """ols ridge lasso elastic_net adaptive_lasso relaxed_lasso scad mcp fused_lasso bridge
dantzig lar forward_stagewise forward_stepwise backward_stepwise stepwise best_subset pcr pls"""
_RESPONSES: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("huber", "quantile"), jnp.asarray),
    **dict.fromkeys(("logistic", "hinge", "squared_hinge", "exponential"), _labels),
    **dict.fromkeys(("poisson", "gamma", "tweedie"), jnp.exp),
    "multinomial": lambda y: jax.nn.softmax(jnp.stack([y, -y, 0 * y], 1)),
    "cox": lambda y: jnp.stack([y, _labels(y)], 1),
}
CASES: dict[str, Fitter] = {
    **{name: lambda X, y, name=name: getattr(jaxreg, name)(X, y).coef for name in _PLAIN.split()},
    "group_lasso": lambda X, y: jaxreg.group_lasso(X, y, groups=np.arange(COLUMNS) // 4).coef,
    **{loss: _with_loss(loss, response) for loss, response in _RESPONSES.items()},
    "cross_validate": lambda X, y: jaxreg.cross_validate(jaxreg.lasso, X, y).best.coef,
    "leave_one_out": lambda X, y: jaxreg.leave_one_out(jaxreg.lasso, X, y).mean,
    "tune": lambda X, y: jaxreg.tune(jaxreg.ridge, X, y, {"lam": 1.0}).fit.coef,
    "figure_3_6": lambda X, y: studies.figure_3_6(_key(y), 1).mean,
    "figure_3_16": lambda X, y: studies.figure_3_16(_key(y), 1).mean,
    "large-lasso": lambda X, y: jaxreg.lasso(X, y).coef,
    "large-logistic": _with_loss("logistic", _labels),
}


class Shape(NamedTuple):
    """Of a computation: its loops whose length depends on the data, how deep they nest, its own
    kernels with those of its branches, and the most that any loop body within it has."""

    loops: int = 0
    depth: int = 0
    kernels: int = 0
    largest_body: int = 0


def shape_of(text: str) -> Shape:
    """Reads a compiled module. A loop's kernels are not counted in the body around it."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%?([\w.-]+) \(.*\{\n((?:  .*\n)*)\}", text, re.M))

    @functools.cache
    def read(name: str) -> Shape:
        loops = depth = kernels = largest = 0
        for line in bodies[name].splitlines():
            kernels += bool(_LAUNCHES.search(line))
            inner = [read(called) for called in _called(line)]
            own = sum(part.kernels for part in inner)
            is_loop = " while(" in line
            is_open = is_loop and "known_trip_count" not in line
            loops += is_open + sum(part.loops for part in inner)
            depth = max(depth, is_open + max((part.depth for part in inner), default=0))
            largest = max(largest, own * is_loop, *(part.largest_body for part in inner))
            kernels += own * (not is_loop)
        return Shape(loops, depth, kernels, largest)

    return read(re.findall(r"^ENTRY %?([\w.-]+)", text, re.M)[0])


def _called(line: str) -> Iterator[str]:
    if " call(" in line:
        yield from re.findall(r"to_apply=%?([\w.-]+)", line)
    for one, several in _CALLED.findall(line):
        yield from re.findall(r"[\w.-]+", one or several)


def h100() -> Any:
    """A device to compile for."""
    sizes = " ".join(f"{name}: {value}" for name, value in _H100.items())
    text = (
        f"gpu_device_info {{ {sizes} cuda_compute_capability {{ major: 9 }} }} "
        'platform_name: "CUDA" dnn_version_info { major: 9 minor: 10 } '
        'device_description_str: "NVIDIA H100 80GB HBM3"'
    )
    # Without the platform's name, JAX would look for a TPU.
    described = topologies.get_topology_desc(platform="cuda", target_config=text, topology="1x1x1")
    return described.devices[0]


def row(name: str, dtype: str, gradient: bool, device: Any) -> str:
    """One line of the table."""
    fit, began = CASES[name], time.perf_counter()
    function = jax.grad(lambda X, y: (fit(X, y) ** 2).sum()) if gradient else fit
    shape = LARGE if name.startswith("large") else (WIDTH, ROWS, COLUMNS)
    placed = functools.partial(
        jax.ShapeDtypeStruct,
        dtype=dtype,
        sharding=NamedSharding(Mesh([device], ("gpu",)), PartitionSpec()),
    )
    data, count = (placed(shape), placed(shape[:-1])), int(np.prod(shape[:-2]))
    with jaxreg.strategy("accelerator"), jax.enable_x64(dtype == "float64"):
        lowered = jax.jit(jax.vmap(function) if len(shape) == 3 else function).lower(*data)
        compiled = lowered.compile({"xla_gpu_autotune_level": 0})
    found, scratch = shape_of(compiled.as_text()), compiled.memory_analysis().temp_size_in_bytes
    held = size_in_bytes((data, lowered.out_info))
    return (
        f"| {name} | {dtype} | {found.loops} | {found.depth} | {found.largest_body} | "
        f"{scratch / count / 1e3:,.0f} | {scratch / held:.1f} | {time.perf_counter() - began:.0f} |"
    )


def main() -> int:
    """Prints a Markdown table, and fails if anything does not compile."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--dtypes", nargs="+", default=["float32", "float64"])
    parser.add_argument("--gradient", action="store_true", help="compile the gradient in X")
    jax.config.update("jax_platforms", "cpu")
    options, device, failed = parser.parse_args(), h100(), False
    print(
        "| work | type | open loops | nested | kernels in the largest loop body | "
        "scratch a fit, kB | over data and result | seconds to compile |\n" + "|---" * 8 + "|"
    )
    for name in options.names:
        for dtype in options.dtypes:
            try:
                print(row(name, dtype, options.gradient, device), flush=True)
            except NotImplementedError:
                print(f"| {name} | {dtype} | it has no derivative |")
            except jax.errors.JaxRuntimeError as error:
                print(f"| {name} | {dtype} | FAILED: {str(error).splitlines()[0][:200]} |")
                failed = True
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
