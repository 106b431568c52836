"""Compiles for an H100 without one, and reads what each part of the compiled program does."""

import functools
import math
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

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
# Tuning needs a device. The other two leave the kernels as they are, and polish their code less.
_OPTIONS: dict[str, Any] = {
    "xla_gpu_autotune_level": 0,
    "xla_backend_optimization_level": 0,
    "xla_gpu_disable_gpuasm_optimizations": True,
}
_COMPUTATION = re.compile(r"^(?:ENTRY )?%?([\w.-]+) \(.*\{\n((?:  .*\n)*)\}", re.M)
_INSTRUCTION = re.compile(r"%?([\w.-]+) = (.*?[\]})]) ([\w-]+)\((.*?)\)(.*)")
_CALLED = re.compile(
    r"(?:body|condition|calls|to_apply|\w+_computation)=%?([\w.-]+)|branch_computations=\{(.*?)\}"
)
_KERNELS = {"fusion", "custom-call", "copy", "sort", "cholesky", "triangular-solve"}
_READS_PART = {"dynamic-slice", "gather", "slice"}
# Which operand each of these writes into its first.
_IN_PLACE = {"dynamic-update-slice": 1, "scatter": 2}
_MOVING = {"bitcast", "broadcast", "concatenate", "constant", "copy", "get-tuple-element", "iota"}
_MOVING |= {"pad", "parameter", "reshape", "transpose", "tuple", *_READS_PART, *_IN_PLACE}


@functools.cache
def _h100() -> NamedSharding:
    sizes = " ".join(f"{name}: {value}" for name, value in _H100.items())
    text = (
        f"gpu_device_info {{ {sizes} cuda_compute_capability {{ major: 9 }} }} "
        'platform_name: "CUDA" dnn_version_info { major: 9 minor: 10 } '
        'device_description_str: "NVIDIA H100 80GB HBM3"'
    )
    # Without the platform's name, JAX would look for a TPU.
    described = topologies.get_topology_desc(platform="cuda", target_config=text, topology="1x1x1")
    return NamedSharding(Mesh(described.devices[:1], ("gpu",)), PartitionSpec())


def for_h100(function: Callable[..., Any], *arguments: Any) -> jax.stages.Compiled:
    """`function`, compiled for arguments of these shapes and types."""
    placed = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=_h100()), arguments
    )
    return jax.jit(function).lower(*placed).compile(_OPTIONS)


class Instruction(NamedTuple):
    """One line of a compiled module."""

    name: str
    type: str
    opcode: str
    operands: list[str]
    attributes: str

    @property
    def arrays(self) -> list[tuple[int, list[int]]]:
        """The bytes in an element, and the shape, of each result."""
        found = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", self.type)
        return [(int(bits or 8) // 8, [*map(int, re.findall(r"\d+", s))]) for bits, s in found]

    @property
    def elements(self) -> int:
        return sum(math.prod(shape) for _, shape in self.arrays)

    @property
    def bytes(self) -> int:
        # A library's last result is a workspace of bytes, whose size says nothing of its use.
        arrays = self.arrays
        arrays = arrays[:-1] if re.search(r", s8\[\d+\]\S*\)$", self.type) else arrays
        return sum(width * math.prod(shape) for width, shape in arrays)

    @property
    def called(self) -> list[str]:
        """The computations that it calls. A loop's test comes before its body."""
        found = _CALLED.findall(self.attributes)
        names = [name for one, several in found for name in re.findall(r"[\w.-]+", one or several)]
        return names[::-1] if "true_computation" in self.attributes else names

    @property
    def fixed_trips(self) -> int | None:
        """A loop's length, unless it is open: one that depends on the data."""
        found = re.search(r'known_trip_count":\{"n":"(\d+)', self.attributes)
        return int(found[1]) if found else None


class Work(NamedTuple):
    """A wait is a test of an open loop or of a conditional, which the host must read."""

    waits: float = 0
    kernels: float = 0
    operations: float = 0
    bytes: float = 0


def total(*parts: tuple[float, Work]) -> Work:
    """The sum of each work, so many times."""
    return Work(*(sum(times * work[i] for times, work in parts) for i in range(len(Work._fields))))


class Loop(NamedTuple):
    """A loop, how many open ones it is or is in, and one trip without the loops inside it."""

    instruction: Instruction
    depth: int
    trip: Work


class Module:
    """The text of a compiled program."""

    def __init__(self, text: str) -> None:
        self.entry = re.findall(r"^ENTRY %?([\w.-]+)", text, re.M)[0]
        self.computations = {
            name: {
                found[0]: Instruction(*found[:3], re.findall(r"%([\w.-]+)", found[3]), found[4])
                for found in _INSTRUCTION.findall(body)
            }
            for name, body in _COMPUTATION.findall(text)
        }

    def control_flow(self, name: str) -> list[Instruction]:
        """The loops, conditionals and calls of one computation."""
        lines = self.computations[name].values()
        return [line for line in lines if line.opcode in ("while", "conditional", "call")]

    def own_work(self, name: str) -> Work:
        """The kernels of one computation, without what its `control_flow` calls."""
        lines = self.computations[name]
        kernels = [line for line in lines.values() if line.opcode in _KERNELS]
        return total(*((1, self._kernel(line, lines)) for line in kernels))

    def loops(self, name: str | None = None, depth: int = 0) -> Iterator[Loop]:
        """Every loop. Its trip includes its test, and each branch of its conditionals."""
        for line in self.control_flow(name or self.entry):
            is_loop = line.opcode == "while"
            inner = depth + (is_loop and line.fixed_trips is None)
            if is_loop:
                # The host counts the trips of a fixed loop itself.
                parts = line.called[line.fixed_trips is not None :]
                yield Loop(line, inner, total(*((1, self._straight(part)) for part in parts)))
            for called in line.called:
                yield from self.loops(called, inner)

    def _straight(self, name: str) -> Work:
        lines = [line for line in self.control_flow(name) if line.opcode != "while"]
        inner = [(1, self._straight(called)) for line in lines for called in line.called]
        return total((1, self.own_work(name)), *inner)

    def _kernel(self, line: Instruction, beside: dict[str, Instruction]) -> Work:
        operands = [beside[name] for name in line.operands if name in beside]
        if line.opcode != "fusion":
            size = line.bytes + sum(operand.bytes for operand in operands)
            return Work(0, 1, _library_operations(line, operands), size)
        inner = self.computations[line.called[0]]
        lines = list(inner.values())
        read = sum(_bytes_read(part, lines) for part in lines if part.opcode == "parameter")
        operations = sum(_operations(part, inner) for part in lines)
        return Work(0, 1, operations, read + _bytes_written(lines[-1], inner))


def _bytes_read(value: Instruction, lines: list[Instruction]) -> int:
    def by(user: Instruction) -> int:
        if user.opcode == "bitcast" and user is not lines[-1]:
            return _bytes_read(user, lines)
        if user.operands[0] != value.name or user.opcode not in {*_READS_PART, *_IN_PLACE}:
            return value.bytes
        return user.bytes if user.opcode in _READS_PART else 0

    return min(value.bytes, sum(by(user) for user in lines if value.name in user.operands))


def _bytes_written(root: Instruction, lines: dict[str, Instruction]) -> int:
    if root.opcode in _IN_PLACE:
        return lines[root.operands[_IN_PLACE[root.opcode]]].bytes
    if root.opcode in ("tuple", "bitcast"):
        return sum(_bytes_written(lines[name], lines) for name in root.operands)
    return root.bytes


def _operations(line: Instruction, lines: dict[str, Instruction]) -> float:
    operands = [lines[name] for name in line.operands]
    if line.opcode == "dot":
        return _library_operations(line, operands)
    return 0 if line.opcode in _MOVING else max(part.elements for part in [line, *operands])


def _library_operations(line: Instruction, operands: list[Instruction]) -> float:
    """Exact for a product. A factorisation counts as the product of its matrix with itself."""
    if not operands or not operands[0].arrays or line.opcode == "copy":
        return 0
    shape, result = operands[0].arrays[0][1], math.prod(line.arrays[0][1])
    summed = re.search(r'lhs_contracting_dim\w+"?[=:][\[{]([\d",]*)', line.attributes)
    if summed is None:
        return 2 * result * min(shape[-2:], default=1)
    return 2 * result * math.prod(shape[int(axis)] for axis in re.findall(r"\d+", summed[1]))
