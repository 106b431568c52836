import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from benchmarks.cost_model import Counts, counted


def test_counts_the_trips_of_the_slowest_problem_and_keeps_the_answer():
    def function(x):
        x = lax.while_loop(lambda x: x > 1, lambda x: x / 2, x)
        return lax.scan(lambda total, step: (total + step * x, total), x, jnp.arange(3.0))

    values = np.array([3.0, 900.0])
    closed = jax.make_jaxpr(jax.vmap(function))(values)
    outputs, counts = jax.jit(lambda v: counted(closed, [v], Counts(*jnp.zeros(5))))(values)
    np.testing.assert_allclose(outputs[0], [4 * 3 / 4, 4 * 900 / 1024])
    assert (counts.trips, counts.waits) == (10 + 3, 10)


def test_counts_a_product():
    a, b = np.ones((3, 5)), np.ones((5, 7))
    _, counts = counted(jax.make_jaxpr(lax.dot)(a, b), [a, b], Counts())
    assert counts == Counts(kernels=1, operations=2 * 3 * 5 * 7, bytes=8 * (15 + 35 + 2 * 21))
