"""Estimates a study's time on an accelerator from counts taken on any device. It times nothing.

Each method of the figure studies is traced as an accelerator would run it, vmapped over a batch,
and then run with counters in its loops.

Usage: python benchmarks/cost_model.py [--width 4096] [--bandwidth 1.5e12] ...
"""

import argparse
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal, jaxpr_as_fun

import jaxreg
from jaxreg.runtime.tracing import size_in_bytes
from jaxreg.studies._figures import draw

FRACTIONS = np.linspace(0, 1, 101)
WORKLOADS: dict[str, tuple[int, Callable[..., Any]]] = {
    "lasso": (100, jaxreg.lasso),
    "lar": (100, jaxreg.lar),
    "FS0": (100, functools.partial(jaxreg.lar, variant="stagewise")),
    "forward_stepwise": (100, jaxreg.forward_stepwise),
    "forward_stagewise": (
        100,
        functools.partial(jaxreg.forward_stagewise, step=FRACTIONS, along="fraction", tol=1e-5),
    ),
    "best_subset": (300, jaxreg.best_subset),
}

# Operations that need a kernel and a stored result. The rest are taken to fuse into their users.
STORING = ("arg", "cholesky", "cum", "dot", "dynamic_update", "reduce", "scatter", "sort", "top_k")
STORING += ("eigh", "geqrf", "lu", "qr", "svd", "triangular")
MOVING = ("broadcast", "concatenate", "convert", "copy", "dynamic", "gather", "iota", "pad")
MOVING += ("reshape", "rev", "scatter", "slice", "squeeze", "stop_gradient", "transpose")


class Counts(NamedTuple):
    """Totals for one batch. A wait is a test of a `while` or a `cond`, which the host must read."""

    trips: Any = 0.0
    waits: Any = 0.0
    kernels: Any = 0.0
    operations: Any = 0.0
    bytes: Any = 0.0

    def plus(self, other: "Counts") -> "Counts":
        return Counts(*(a + b for a, b in zip(self, other, strict=True)))


def counted(closed: Any, inputs: Sequence[Any], counts: Counts) -> tuple[list[Any], Counts]:
    """Evaluates a closed jaxpr, and adds what it executes to `counts`."""
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))
    results, fixed = {v for v in jaxpr.outvars if not isinstance(v, Literal)}, Counts()

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        operands, name = [read(v) for v in equation.invars], equation.primitive.name
        if name in CONTROL_FLOW:
            outputs, counts = CONTROL_FLOW[name](equation, operands, counts)
        else:
            fixed = fixed.plus(cost_of(equation, not results.isdisjoint(equation.outvars)))
            bound = equation.primitive.get_bind_params(equation.params)
            outputs = equation.primitive.bind(*operands, **bound)
            outputs = outputs if equation.primitive.multiple_results else [outputs]
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars], counts.plus(fixed)


def cost_of(equation: Any, is_result: bool) -> Counts:
    """A stored value is written once and read once. A product also reads its operands."""
    name = equation.primitive.name
    operands, outputs = ([v.aval for v in side] for side in (equation.invars, equation.outvars))
    in_place = name.startswith(("dynamic_update", "scatter"))
    written = operands[1 if name.startswith("dynamic") else 2] if in_place else outputs
    size = 2 * size_in_bytes(written)
    operations = 0 if name.startswith(MOVING) else max(v.size for v in operands + outputs)
    if name == "dot_general":
        summed = equation.params["dimension_numbers"][0][0]
        operations = 2 * outputs[0].size * math.prod(operands[0].shape[axis] for axis in summed)
        size += size_in_bytes(operands)
    stores = is_result or name.startswith(STORING)
    return Counts(kernels=float(stores), operations=float(operations), bytes=float(stores * size))


def count_while(equation: Any, operands: list[Any], counts: Counts) -> Any:
    params = equation.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def unfinished(state: Any) -> Any:
        return jaxpr_as_fun(params["cond_jaxpr"])(*operands[:first], *state[0])[0].any()

    def step(state: Any) -> Any:
        old, counts = state[0], state[1].plus(Counts(trips=1, waits=1))
        (going,), counts = counted(params["cond_jaxpr"], [*operands[:first], *old], counts)
        new, counts = counted(params["body_jaxpr"], [*operands[first:second], *old], counts)
        if going.ndim == 0:
            return new, counts
        # A vmapped loop runs until its last problem ends, and selects its whole state each trip.
        masks = [lax.broadcast_in_dim(going, v.shape, range(going.ndim)) for v in old]
        selection = Counts(kernels=1, bytes=2.0 * size_in_bytes(old))
        return list(map(jnp.where, masks, new, old)), counts.plus(selection)

    return lax.while_loop(unfinished, step, (operands[second:], counts))


def count_scan(equation: Any, operands: list[Any], counts: Counts) -> Any:
    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))

    # JAX releases name these two numbers differently, but the shapes give them away.
    params = equation.params
    carried = unstacked(equation.outvars, params["jaxpr"].out_avals)
    constants = unstacked(equation.invars, params["jaxpr"].in_avals) - carried

    def step(state: Any, items: list[Any]) -> Any:
        inputs = [*operands[:constants], *state[0], *items]
        outputs, counts = counted(params["jaxpr"], inputs, state[1].plus(Counts(trips=1)))
        return (outputs[:carried], counts), outputs[carried:]

    state, items = operands[constants : constants + carried], operands[constants + carried :]
    (state, counts), stacked = lax.scan(
        step, (state, counts), items, params["length"], params["reverse"]
    )
    return [*state, *stacked], counts


def count_cond(equation: Any, operands: list[Any], counts: Counts) -> Any:
    branches = [functools.partial(counted, branch) for branch in equation.params["branches"]]
    return lax.switch(operands[0], branches, operands[1:], counts.plus(Counts(waits=1)))


def count_call(equation: Any, operands: list[Any], counts: Counts) -> Any:
    name = "jaxpr" if "jaxpr" in equation.params else "call_jaxpr"
    return counted(equation.params[name], operands, counts)


CONTROL_FLOW = {"while": count_while, "scan": count_scan, "cond": count_cond}
CONTROL_FLOW |= dict.fromkeys(("jit", "closed_call", "custom_jvp_call"), count_call)


def measure(method: Callable[..., Any], rows: int, batch: int) -> Counts:
    """The counts for fitting `batch` simulated problems side by side."""
    X, y, _, _ = jaxreg.replicate(functools.partial(draw, rows=rows), jax.random.key(0), batch)
    with jaxreg.strategy("accelerator"):
        closed = jax.make_jaxpr(jax.vmap(lambda X, y: method(X, y).coef))(X, y)
        zero = Counts(*jnp.zeros(len(Counts._fields)))
        return Counts(*map(float, jax.jit(lambda *data: counted(closed, data, zero)[1])(X, y)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--batch", type=int, default=8, help="replicates to count on")
    parser.add_argument("--width", type=int, default=4096, help="replicates side by side")
    parser.add_argument("--wait", type=float, default=20e-6, help="seconds for each host wait")
    parser.add_argument("--launch", type=float, default=5e-6, help="seconds for each kernel")
    parser.add_argument("--rate", type=float, default=5e12, help="float64 operations a second")
    parser.add_argument("--bandwidth", type=float, default=1.5e12, help="bytes a second")
    device = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("The last two columns are estimates for an assumed device, not timings.\n")
    print("| method | trips | waits | kernels | Mop | MB | ms a batch | µs a replicate |")
    print("|---" * 8 + "|")
    for name in device.only:
        rows, method = WORKLOADS[name]
        counts = measure(method, rows, device.batch)
        operations, size = counts.operations / device.batch, counts.bytes / device.batch
        latency = counts.waits * device.wait + counts.kernels * device.launch
        seconds = latency + device.width * max(operations / device.rate, size / device.bandwidth)
        print(
            f"| {name} | {counts.trips:,.0f} | {counts.waits:,.0f} | {counts.kernels:,.0f} "
            f"| {operations / 1e6:,.1f} | {size / 1e6:,.1f} | {seconds * 1e3:,.0f} "
            f"| {seconds / device.width * 1e6:,.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
