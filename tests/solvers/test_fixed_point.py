"""A penalty that gives only its value and prox, against the same one built in."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxreg.core.prepare import prepare_rows
from jaxreg.inputs.data import Data
from jaxreg.penalties.base import Penalty
from jaxreg.penalties.group import GroupNorms
from jaxreg.solvers.descent.path import solve_path
from jaxreg.solvers.descent.working_set import Settings
from tests.datasets import WIDE, simulate

LAMS = np.array([0.5, 0.05, 1e-4])


class Triples(Penalty):
    weight: float

    def value(self, coef, lam):
        return lam * self.weight * jnp.linalg.norm(coef.reshape(-1, 3), axis=1).sum()

    def prox(self, point, lam, step):
        norms = jnp.linalg.norm(point.reshape(-1, 3), axis=1).repeat(3)
        return point * jnp.maximum(1 - step * lam * self.weight / norms, 0)


def built_in(weight):
    return GroupNorms(jnp.arange(48) // 3, jnp.full(16, weight))


@jax.jit(static_argnums=0)
def with_slopes(penalty, X, y):
    def path(t):
        problem, _ = prepare_rows(Data(X + t * X**2, y, None), True, True)
        solved = solve_path(problem, penalty(1.5 + t), LAMS * (1 + t), None, Settings())
        return (solved.coef, penalty(1.5 + t).lam_max(problem.xy)), solved.solved

    return jax.jvp(path, (0.0,), (1.0,), has_aux=True)


@pytest.mark.slow
@pytest.mark.parametrize("rho", [0.5, 0.999])
def test_solutions_lam_max_and_their_derivatives_agree(rho):
    X, y = simulate(WIDE, rho=rho)
    (*found, solved), (*expected, _) = (with_slopes(make, X, y) for make in (Triples, built_in))
    assert solved.all()
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6 * np.abs(theirs).max())


def test_coordinate_descent_needs_a_separable_penalty():
    def solve(X, y):
        problem, _ = prepare_rows(Data(X, y, None), True, True)
        return solve_path(problem, Triples(1.0), LAMS, None, Settings(solver="cd"))

    with pytest.raises(ValueError, match="needs a separable penalty"):
        jax.eval_shape(solve, *simulate(WIDE))
