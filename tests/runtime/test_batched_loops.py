"""The loops that an accelerator rewrites under `vmap` give what plain Python gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxreg
from jaxreg.runtime import in_turn, while_loop_in_lanes
from jaxreg.runtime.flatten import open_depth


class Python:
    @staticmethod
    def while_loop(unfinished, step, state):
        while unfinished(state):
            state = step(state)
        return state

    @staticmethod
    def cond(flag, if_true, if_false):
        return if_true() if flag else if_false()

    @staticmethod
    def scan(step, state, items, reverse):
        outputs = {}
        for i in sorted(range(len(items)), reverse=reverse):
            state, outputs[i] = step(state, items[i])
        return state, np.array([outputs[i] for i in range(len(items))])

    @staticmethod
    def each(function, items):
        return np.array([function(item) for item in items])


class Jax:
    while_loop, cond = staticmethod(lax.while_loop), staticmethod(lax.cond)

    @staticmethod
    def scan(step, state, items, reverse):
        return lax.scan(step, state, items, reverse=reverse)

    @staticmethod
    def each(function, items):
        return jax.vmap(function)(items)


def nest(flow, seed, depth):
    """A hash of every trip. Lengths, from 0 up, and branches depend on the value so far."""

    def mix(value, other):
        return (31 * value + 17 * other + 5) % 1009

    def repeat(value, step):
        count = value % 3
        return flow.while_loop(
            lambda s: s[0] < count, lambda s: (s[0] + 1, mix(step(s[1]), s[0])), (0 * value, value)
        )[1]

    def inner(value):
        return nest(flow, value, depth - 1) if depth else mix(value, 1)

    def body(value):
        early = mix(value, 7)
        if depth == 3:
            value, outputs = flow.scan(
                lambda v, i: (inner(mix(v, i)), v), value, np.arange(2), True
            )
            return mix(mix(value, outputs[0]), mix(outputs[1], early))
        if depth == 2:
            both = flow.each(inner, value + np.arange(2))
            return mix(mix(both[0], both[1]), inner(early))
        return mix(flow.cond(value % 2 == 0, lambda: inner(value), lambda: early), early)

    return repeat(seed, body)


def batched(function, *arguments):
    with jaxreg.strategy("accelerator"):
        traced = jax.jit(jax.vmap(function)).trace(*arguments)
    return traced.lower().compile()(*arguments), traced.jaxpr.jaxpr


def test_a_deep_nest_is_flattened_and_gives_each_problem_its_own_answer():
    def function(seed):
        return flow_through_branch(Jax, seed)

    def flow_through_branch(flow, seed):
        def step(s):
            return s[0] + 1, flow.cond(s[1] % 4 > 0, lambda: nest(flow, s[1], 3), lambda: s[1] + 1)

        return flow.while_loop(lambda s: s[0] < seed % 3, step, (0 * seed, seed))[1]

    seeds = np.arange(200)
    found, jaxpr = batched(in_turn(function), seeds)
    np.testing.assert_array_equal(found, [flow_through_branch(Python, seed) for seed in seeds])
    assert (open_depth(jax.make_jaxpr(function)(0).jaxpr), open_depth(jaxpr)) == (5, 2)


@pytest.mark.parametrize("count", [1, 27])
def test_problems_that_take_turns_in_lanes_each_finish(count):
    def collatz(repeat, start, factor):
        def step(s):
            return s[0] % 2 * (factor * s[0] + 1) + (1 - s[0] % 2) * (s[0] // 2), s[1] + start

        return repeat(lambda s: s[0] > 1, step, (start, jnp.int64(0)))[1]

    starts = np.arange(count)[::-1] + 1
    found, _ = batched(lambda n: collatz(while_loop_in_lanes, n, jnp.int64(3)), starts)
    np.testing.assert_array_equal(found, [collatz(Python.while_loop, n, 3) for n in starts])
