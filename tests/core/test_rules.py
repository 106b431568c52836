import jax
import jax.numpy as jnp
import pytest
from jax import lax

from jaxreg.runtime.derivatives import call_keeping_rule


@jax.custom_jvp
def solution(cube, root):
    return root


@solution.defjvp
def solution_jvp(primals, tangents):
    root = call_keeping_rule(solution, *primals)
    return root, tangents[0] / (3 * root**2)


def cube_root(cube):
    return solution(cube, lax.stop_gradient(jnp.cbrt(cube)))


@pytest.mark.parametrize("body", [cube_root, jax.vmap(cube_root)])
def test_second_derivatives_survive_a_loop(body):
    def total(scale):
        return lax.map(lambda cubes: body(scale * cubes), jnp.full((2, 3), 8.0)).mean()

    assert jax.hessian(total)(1.0) == pytest.approx(-4 / 9)
    assert jax.grad(jax.grad(total))(1.0) == pytest.approx(-4 / 9)
