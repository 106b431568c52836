import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from benchmarks.trips import Tagged


def test_counts_the_trips_of_the_slowest_problem_and_keeps_the_answer():
    def function(x):
        x = lax.while_loop(lambda x: x > 1, lambda x: x / 2, x)

        def step(total, factor):
            return lax.cond(factor > 0, lambda: total + factor * x, lambda: total), None

        return lax.scan(step, x, jnp.arange(3.0))[0]

    values, tagged = np.array([3.0, 900.0]), Tagged(jax.vmap(function))
    np.testing.assert_allclose(tagged(values)[0], [4 * 3 / 4, 4 * 900 / 1024])
    assert list(tagged.count(values)[:5]) == [10, 3, 1, 2, 0]
