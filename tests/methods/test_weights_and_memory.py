"""Default grids ignore the unit of the weights, and memory does not grow as a product."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxreg
from jaxreg.runtime import batching
from tests.datasets import WIDE, simulate

X, y = simulate()
SHARES = np.random.default_rng(0).dirichlet(np.full(40, 5))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "depth"), [((X, y), 1e-4), (simulate(WIDE), 1e-2)], ids=["tall", "wide"]
)
def test_the_lassos_grid_does_not_follow_the_unit_of_the_weights(data, depth):
    for unit in 1, 1e-3, 1e3:
        grid = jaxreg.lasso(*data, weights=unit * SHARES[: len(data[1])]).param
        assert_allclose(grid[-1] / grid[0], depth)


def test_ridges_default_path_has_the_same_models_in_any_unit():
    small, large = (jaxreg.ridge(X, y, weights=unit * SHARES) for unit in (1, 1e4))
    assert_allclose(small.coef, large.coef)


@pytest.mark.slow
def test_a_refusal_caused_by_small_weights_names_them():
    cause = "weights count rows, and these 40 sum to only 1"
    with pytest.raises(ValueError, match=cause):
        jaxreg.stepwise(X, y, weights=SHARES)
    with pytest.raises(ValueError, match=cause):
        jaxreg.criteria(jaxreg.ridge(X, y, weights=SHARES), X, y, weights=SHARES)
    with pytest.warns(RuntimeWarning, match=cause):
        jaxreg.ridge_gcv(X, y, 1.0, weights=SHARES)


def loo(X, Y):
    return jaxreg.ridge_loo(X, Y, np.geomspace(100, 0.1, 100))


@pytest.mark.parametrize(
    "function",
    [
        pytest.param(loo, id="ridge_loo"),
        *(
            pytest.param(function, id=name, marks=pytest.mark.slow)
            for name, function in {
                "its gradient": jax.grad(lambda X, Y: loo(X, Y).sum(), 1),
                "cross_validate": lambda X, Y: (
                    jaxreg.cross_validate(jaxreg.ridge, X, Y, folds=2).mean
                ),
                "criteria": lambda X, Y: jaxreg.criteria(jaxreg.ridge(X, Y), X, Y).cp,
                "optimality": lambda X, Y: jaxreg.optimality(jaxreg.ridge(X, Y), X, Y),
            }.items()
        ),
    ],
)
def test_many_outputs_and_lams_need_a_small_multiple_of_the_input(function):
    shapes = [jax.ShapeDtypeStruct(shape, float) for shape in ((2000, 20), (2000, 4000))]
    memory = jax.jit(function).lower(*shapes).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 16 * memory.argument_size_in_bytes


@pytest.mark.slow
def test_pieces_give_the_values_and_gradients_of_the_whole(monkeypatch):
    Y, lams = np.column_stack([y, y[::-1]]), np.geomspace(10, 0.1, 7)

    def errors():
        jax.clear_caches()
        return jax.value_and_grad(lambda lams: jaxreg.ridge_loo(X, Y, lams) @ lams)(lams)

    whole = errors()
    monkeypatch.setattr(batching, "_ROOMY_ELEMENTS", 1)
    for found, expected in zip(errors(), whole, strict=True):
        assert_allclose(found, expected)
    jax.clear_caches()
