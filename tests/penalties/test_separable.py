import jax
import numpy as np
import pytest

from jaxreg.penalties.concave import Mcp, Scad
from jaxreg.penalties.elastic_net import ElasticNet


@pytest.mark.parametrize("penalty", [ElasticNet(0.4, 2.0, -1.0, 3.0), Scad(), Mcp()], ids=repr)
def test_prox_is_the_global_minimum_for_short_and_long_steps(penalty):
    points, steps = np.linspace(-6, 6, 61)[:, None], np.array([[0.1, 1, 2.7, 3, 10]])
    found = np.asarray(jax.jit(type(penalty).prox)(penalty, points, 0.7, steps))
    height = jax.jit(lambda b: penalty.height(abs(b), 0.7))
    grid = np.clip(np.linspace(-6, 6, 2401), *penalty.limits())[:, None, None]
    least, reached = (
        (b - points) ** 2 / (2 * steps) + np.asarray(height(b)) for b in (grid, found)
    )
    assert (reached <= least.min(0) + 1e-12).all()
    assert (reached >= least.min(0) - 1e-4).all()
