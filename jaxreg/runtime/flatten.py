"""Rewrites a nest of open loops, whose lengths depend on the data, to be at most two deep.

Under `vmap`, each level of a nest waits for its slowest problem, so the waits multiply. Here every
loop that holds another joins one flat loop, in which each problem is at a place of its own. A trip
takes a problem forward until it must return to the top of a loop. The innermost loops stay, and run
only for the problems that reach them. Each problem's arithmetic is unchanged.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    Var,
    jaxpr_as_fun,
    jaxprs_in_params,
)

from jaxreg.runtime import loops
from jaxreg.shapes import Flag

DEEPEST = 2
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_vmap_call": "call"}
_CALLS["custom_jvp_call"] = "call_jaxpr"
# Skipping fewer equations saves less than the host's test of whether they can be skipped.
_WORTH_SKIPPING = 40

Values = list[Any]
# From the inputs and whether a problem enters in this trip, the outputs and whether it leaves.
Part = Callable[[Values, Flag], tuple[Values, Flag]]


def open_depth(jaxpr: Jaxpr) -> int:
    """How deep its `while` loops nest."""
    return max(map(_depth, jaxpr.eqns), default=0)


def flattened(jaxpr: Jaxpr, inputs: Sequence[Any], wanted: Flag = True) -> Values:
    """Evaluates `jaxpr` on its constants and arguments. No loop runs unless `wanted`."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
    _evaluate(jaxpr.eqns, values, wanted)
    return _read(values, jaxpr.outvars)


def _depth(equation: JaxprEqn) -> int:
    inner = max(map(open_depth, jaxprs_in_params(equation.params)), default=0)
    return inner + (equation.primitive.name == "while")


def _read(values: dict[Any, Any], variables: Sequence[Any]) -> Values:
    return [v.val if isinstance(v, Literal) else values[v] for v in variables]


def _evaluate(equations: Sequence[JaxprEqn], values: dict[Any, Any], wanted: Flag) -> None:
    for equation in equations:
        primitive, operands = equation.primitive, _read(values, equation.invars)
        if _depth(equation) and primitive.name in {"while", "scan", "cond", *_CALLS}:
            outputs = _gated(equation, operands, wanted)
        else:
            with equation.ctx.manager:
                outputs = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
            outputs = outputs if primitive.multiple_results else [outputs]
        values.update(zip(equation.outvars, outputs, strict=True))


def _gated(equation: JaxprEqn, operands: Values, wanted: Flag) -> Values:
    def run(closed: ClosedJaxpr, inputs: Sequence[Any], wanted: Flag = wanted) -> Values:
        return flattened(closed.jaxpr, [*closed.consts, *inputs], wanted)

    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        return run(params[_CALLS[name]], operands)
    if name == "cond":
        index, *rest = operands
        branches = [
            functools.partial(run, branch, rest, wanted & (index == i))
            for i, branch in enumerate(params["branches"])
        ]
        return lax.switch(index, branches)
    if name == "scan":
        constants, state, items = _scan_operands(equation, operands)

        def step(state: Values, item: Values) -> tuple[Values, Values]:
            outputs = run(params["jaxpr"], [*constants, *state, *item])
            return outputs[: len(state)], outputs[len(state) :]

        return [
            *itertools.chain(*lax.scan(step, state, items, params["length"], params["reverse"]))
        ]
    if _depth(equation) > DEEPEST:
        return _Machine().run(equation, operands, wanted)
    going, constants, state = _while_operands(equation, operands)

    def trip(state: Values) -> Values:
        moves = going(state)
        new = run(params["body_jaxpr"], [*constants, *state], wanted & moves.any())
        return _where(moves, new, state) if moves.ndim else new

    return lax.while_loop(lambda state: wanted & going(state).any(), trip, state)


def _while_operands(
    equation: JaxprEqn, operands: Values
) -> tuple[Callable[[Values], Array], Values, Values]:
    """The loop's test, its body's constants and its first state. A batched test is an array."""
    params = equation.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def going(state: Values) -> Array:
        return jnp.asarray(jaxpr_as_fun(params["cond_jaxpr"])(*operands[:first], *state)[0])

    return going, operands[first:second], operands[second:]


def _scan_operands(equation: JaxprEqn, operands: Values) -> tuple[Values, Values, Values]:
    """Constants, state and items. JAX releases name their counts differently, but ranks tell."""

    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))

    end = unstacked(equation.invars, equation.params["jaxpr"].in_avals)
    start = end - unstacked(equation.outvars, equation.params["jaxpr"].out_avals)
    return operands[:start], operands[start:end], operands[end:]


def _where(mask: Flag, new: Values, old: Values) -> Values:
    """`mask` runs along the leading axes."""
    masks = (lax.broadcast_in_dim(mask, jnp.shape(v), range(jnp.ndim(mask))) for v in old)
    return [*map(lax.select, masks, new, old)]


def _zeros(variables: Sequence[Any]) -> Values:
    return [jnp.zeros(v.aval.shape, v.aval.dtype) for v in variables]


class _Machine:
    """One flat loop. Its `memory` holds the values that a later trip may read."""

    def __init__(self) -> None:
        self.memory: list[Values] = []
        self.repeats: list[int] = []

    def run(self, equation: JaxprEqn, operands: Values, wanted: Flag) -> Values:
        """The results of the outermost loop of a nest."""
        whole = self._loop(equation)

        def trip(state: tuple[Flag, list[Values]]) -> tuple[Flag, list[Values]]:
            self.memory = list(state[1])
            whole(operands, state[0])
            return jnp.bool_(False), self.memory

        def unfinished(state: tuple[Flag, list[Values]]) -> Flag:
            return functools.reduce(
                lax.bitwise_or, (state[1][i][0] for i in self.repeats), state[0]
            )

        return loops.while_loop_together(unfinished, trip, (jnp.bool_(wanted), self.memory))[1][0]

    def _slot(self, blank: Values) -> int:
        self.memory.append(blank)
        return len(self.memory) - 1

    def _keep(self, slot: int, when: Flag, values: Values) -> Values:
        self.memory[slot] = _where(when, values, self.memory[slot])
        return self.memory[slot]

    def _loop(self, equation: JaxprEqn) -> Part:
        own, repeat = self._slot(_zeros(equation.outvars)), self._slot([jnp.bool_(False)])
        self.repeats.append(repeat)
        body = self._sequence(equation.params["body_jaxpr"])

        def run(operands: Values, enters: Flag) -> tuple[Values, Flag]:
            going, constants, first = _while_operands(equation, operands)
            state = self._keep(own, enters, first)
            moves = going(state)
            new, ends = body([*constants, *state], (enters & moves.any()) | self.memory[repeat][0])
            state = self._keep(own, ends & moves, new)
            more = going(state).any()
            self.memory[repeat] = [ends & more]
            return state, (enters | ends) & ~more

        return run

    def _branches(self, equation: JaxprEqn) -> Part:
        branches = [self._sequence(branch) for branch in equation.params["branches"]]

        def run(operands: Values, enters: Flag) -> tuple[Values, Flag]:
            index, *rest = operands
            ends = [branch(rest, enters & (index == i)) for i, branch in enumerate(branches)]
            outputs, leaves = zip(*ends, strict=True)
            chosen = [lax.select_n(index, *options) for options in zip(*outputs, strict=True)]
            return chosen, functools.reduce(jnp.logical_or, leaves)

        return run

    def _scan(self, equation: JaxprEqn) -> Part:
        params = equation.params

        def as_loop(*operands: Any) -> Values:
            constants, state, items = _scan_operands(equation, list(operands))

            def step(at: tuple[Array, Values, Values]) -> tuple[Array, Values, Values]:
                i = params["length"] - 1 - at[0] if params["reverse"] else at[0]
                outputs = jaxpr_as_fun(params["jaxpr"])(*constants, *at[1], *(x[i] for x in items))
                pairs = zip(at[2], outputs[len(state) :], strict=True)
                return at[0] + 1, outputs[: len(state)], [a.at[i].set(b) for a, b in pairs]

            start = jnp.int32(0), state, _zeros(equation.outvars[len(state) :])
            end = lax.while_loop(lambda at: at[0] < params["length"], step, start)
            return [*end[1], *end[2]]

        return self._sequence(jax.make_jaxpr(as_loop)(*_zeros(equation.invars)))

    def _nest(self, equation: JaxprEqn) -> Part:
        name = equation.primitive.name
        if name in _CALLS:
            return self._sequence(equation.params[_CALLS[name]])
        return {"while": self._loop, "cond": self._branches, "scan": self._scan}[name](equation)

    def _sequence(self, closed: ClosedJaxpr) -> Part:
        jaxpr, pieces = closed.jaxpr, list(_pieces(closed.jaxpr.eqns))
        parts = []
        for i, piece in enumerate(pieces):
            made = [v for equation in piece for v in equation.outvars]
            read, lasting = _later_uses(pieces[i + 1 :], jaxpr.outvars)
            # A loop's results are in the memory already.
            is_loop = _is_nest(piece[0]) and piece[0].primitive.name == "while"
            held = [v for v in made if v in lasting and not is_loop]
            passed = [v for v in made if v in read and v not in set(held)]
            nest = self._nest(piece[0]) if _is_nest(piece[0]) else None
            parts.append((piece, nest, self._slot(_zeros(held)), held, passed))

        def run(inputs: Values, here: Flag) -> tuple[Values, Flag]:
            names = [*jaxpr.constvars, *jaxpr.invars]
            values = dict(zip(names, [*closed.consts, *inputs], strict=True))
            for piece, nest, slot, held, passed in parts:
                if nest is None:
                    values |= self._straight(piece, values, here, slot, held, passed)
                    continue
                outputs, here = nest(_read(values, piece[0].invars), here)
                values.update(zip(piece[0].outvars, outputs, strict=True))
                values.update(zip(held, self._keep(slot, here, _read(values, held)), strict=True))
            return _read(values, jaxpr.outvars), here

        return run

    def _straight(
        self,
        piece: list[JaxprEqn],
        values: dict[Any, Any],
        here: Flag,
        slot: int,
        held: list[Var],
        passed: list[Var],
    ) -> dict[Var, Any]:
        """The values that later pieces read. The work is skipped while no problem is `here`."""
        old = self.memory[slot]

        def work() -> tuple[Values, Values]:
            own = dict(values)
            _evaluate(piece, own, here)
            return _where(here, _read(own, held), old), _read(own, passed)

        if len(piece) < _WORTH_SKIPPING and not any(map(_is_dear, piece)):
            kept, rest = work()
        else:
            kept, rest = lax.cond(loops.in_any_problem(here), work, lambda: (old, _zeros(passed)))
        self.memory[slot] = kept
        return dict(zip([*held, *passed], [*kept, *rest], strict=True))


def _is_nest(equation: JaxprEqn) -> bool:
    return _depth(equation) > 1 and equation.primitive.name in {"while", "scan", "cond", *_CALLS}


def _is_dear(equation: JaxprEqn) -> bool:
    inner = (part for jaxpr in jaxprs_in_params(equation.params) for part in jaxpr.eqns)
    return equation.primitive.name in ("scan", "cholesky") or any(map(_is_dear, inner))


def _pieces(equations: Sequence[JaxprEqn]) -> Iterator[list[JaxprEqn]]:
    """Each nest alone, and the runs of other equations between them."""
    for is_nest, run in itertools.groupby(equations, _is_nest):
        piece = list(run)
        yield from [[equation] for equation in piece] if is_nest else [piece]


def _later_uses(pieces: list[list[JaxprEqn]], results: Sequence[Any]) -> tuple[set[Var], set[Var]]:
    """The variables that these pieces read, and those of them that are read in a later trip."""
    read: set[Var] = set()
    lasting: set[Var] = set()
    waited = False
    for equation in itertools.chain(*pieces):
        inputs = equation.invars
        read |= {v for v in inputs if isinstance(v, Var)}
        if _is_nest(equation) and not waited and equation.primitive.name == "while":
            inputs = inputs[: len(inputs) - len(equation.outvars)]
        waited |= _is_nest(equation)
        lasting |= {v for v in inputs if waited and isinstance(v, Var)}
    last = {v for v in results if isinstance(v, Var)}
    return read | last, lasting | last if waited else lasting
