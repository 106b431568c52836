"""Runs a traced program with a counter in each loop and branch, under a name that XLA keeps."""

import functools
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal, jaxpr_as_fun

_MOST_COUNTERS = 2048
Place = tuple[int, ...]


class Tagged:
    """Numbers each loop and branch by its place in the program, which no batch size changes."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._numbers: dict[Place, int] = {}

    def __call__(self, *arguments: Any) -> list[Any]:
        """The function's results, from loops that carry their numbers as names."""
        return self._run(arguments, None)[0]

    def count(self, *arguments: Any) -> np.ndarray:
        """How often each numbered body runs. A batch runs as long as its slowest problem."""
        zeros = jnp.zeros(_MOST_COUNTERS, jnp.int32)
        return np.asarray(jax.jit(lambda *given: self._run(given, zeros)[1])(*arguments))

    @staticmethod
    def number_in(attributes: str) -> int:
        """That of a compiled loop, or of a conditional's first branch."""
        return int(re.findall(r"counter(\d+)", attributes)[-1])

    def _run(self, arguments: Any, counts: Any) -> tuple[list[Any], Any]:
        closed = jax.make_jaxpr(self._function)(*arguments)
        return self._evaluate((), closed, jax.tree.leaves(arguments), counts)

    def _number(self, place: Place) -> int:
        return self._numbers.setdefault(place, len(self._numbers))

    def _counted(self, place: Place, closed: Any, inputs: Sequence[Any], counts: Any) -> Any:
        counts = None if counts is None else counts.at[self._number(place)].add(1)
        return self._evaluate(place, closed, inputs, counts)

    def _evaluate(self, place: Place, closed: Any, inputs: Sequence[Any], counts: Any) -> Any:
        jaxpr = closed.jaxpr
        names, given = [*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs]
        values = dict(zip(names, given, strict=True))

        def read(variable: Any) -> Any:
            return variable.val if isinstance(variable, Literal) else values[variable]

        rules = {"while": self._while, "scan": self._scan, "cond": self._cond}
        calls = ("jit", "closed_call", "custom_jvp_call", "custom_vmap_call")
        rules |= dict.fromkeys(calls, self._call)
        passed = 0
        for equation in jaxpr.eqns:
            operands, name = [read(v) for v in equation.invars], equation.primitive.name
            if name in rules:
                passed += 1
                outputs, counts = rules[name]((*place, passed), equation, operands, counts)
            else:
                bound = equation.primitive.get_bind_params(equation.params)
                outputs = equation.primitive.bind(*operands, **bound)
                outputs = outputs if equation.primitive.multiple_results else [outputs]
            values.update(zip(equation.outvars, outputs, strict=True))
        return [read(variable) for variable in jaxpr.outvars], counts

    def _while(self, place: Place, equation: Any, operands: list[Any], counts: Any) -> Any:
        params = equation.params
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def going(old: list[Any]) -> Any:
            return jaxpr_as_fun(params["cond_jaxpr"])(*operands[:first], *old)[0]

        def step(state: Any) -> Any:
            old, inputs = state[0], [*operands[first:second], *state[0]]
            new, counts = self._counted(place, params["body_jaxpr"], inputs, state[1])
            if not params["cond_jaxpr"].out_avals[0].ndim:
                return new, counts
            # As JAX lowers a batched loop: it selects the whole state in each trip.
            mask = going(old)
            masks = [lax.broadcast_in_dim(mask, v.shape, range(mask.ndim)) for v in old]
            return list(map(lax.select, masks, new, old)), counts

        with jax.named_scope(f"counter{self._number(place)}"):
            return lax.while_loop(lambda s: going(s[0]).any(), step, (operands[second:], counts))

    def _scan(self, place: Place, equation: Any, operands: list[Any], counts: Any) -> Any:
        def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
            return sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))

        # JAX releases name these two numbers differently, but the shapes give them away.
        params = equation.params
        carried = unstacked(equation.outvars, params["jaxpr"].out_avals)
        constants = unstacked(equation.invars, params["jaxpr"].in_avals) - carried

        def step(state: Any, items: list[Any]) -> Any:
            inputs = [*operands[:constants], *state[0], *items]
            outputs, counts = self._counted(place, params["jaxpr"], inputs, state[1])
            return (outputs[:carried], counts), outputs[carried:]

        state, items = operands[constants : constants + carried], operands[constants + carried :]
        with jax.named_scope(f"counter{self._number(place)}"):
            (state, counts), stacked = lax.scan(
                step, (state, counts), items, params["length"], params["reverse"], params["unroll"]
            )
        return [*state, *stacked], counts

    def _cond(self, place: Place, equation: Any, operands: list[Any], counts: Any) -> Any:
        parts = [((*place, i), part) for i, part in enumerate(equation.params["branches"])]
        numbers = [self._number(inner) for inner, _ in parts]
        branches = [functools.partial(self._counted, *part) for part in parts]
        with jax.named_scope(f"counter{numbers[0]}"):
            return lax.switch(operands[0], branches, operands[1:], counts)

    def _call(self, place: Place, equation: Any, operands: list[Any], counts: Any) -> Any:
        name = next(name for name in ("jaxpr", "call_jaxpr", "call") if name in equation.params)
        return self._evaluate(place, equation.params[name], operands, counts)
