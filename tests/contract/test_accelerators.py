"""Every method, its vmap and its gradient lower for CUDA and TPU."""

import re

import jax
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxreg
from tests.contract.harness import THOROUGH, call, cast, ordinary_case
from tests.contract.lowering import assert_lowers_for_accelerators
from tests.contract.test_derivatives import score
from tests.datasets import TALL, WIDE


@pytest.mark.dear
def test_a_method_lowers_and_float32_stays_float32_in_64_bit_mode(entry):
    def fit(case):
        return call(entry, case)

    def gradient(case):
        return jax.grad(lambda case: (score(result := fit(case)), result), has_aux=True)(case)

    function = gradient if "differentiable" in entry.traits else fit

    def program(cases):
        alone = function(jax.tree.map(lambda array: array[0], cases)) if THOROUGH else None
        return jax.vmap(function)(cases), alone

    # The accelerator strategy runs on tall data elsewhere, so by default this takes the wide.
    shapes = [TALL, WIDE] if THOROUGH else [WIDE]
    for shape in shapes:
        case = cast(ordinary_case(entry, shape if "wide" in entry.traits else TALL), np.float32)
        cases = jax.tree.map(lambda array: np.stack([array, array]), case)
        exported = assert_lowers_for_accelerators(program, cases)
        assert {value.dtype.name for value in exported.out_avals} <= {"float32", "int32", "bool"}


def test_float64_lowers_without_a_cast_to_bits():
    X = np.random.default_rng(0).normal(size=(12, 5))
    exported = assert_lowers_for_accelerators(lambda X: jaxreg.lasso(X, X[:, 0]).coef, X)
    assert not re.search(r"bitcast_convert.*64>", exported.mlir_module())


@pytest.mark.parametrize("loss", ["squared", pytest.param("poisson", marks=pytest.mark.thorough)])
@pytest.mark.slow
def test_the_rows_of_one_problem_stay_sharded(loss):
    X = np.random.default_rng(0).normal(size=(404, 6))
    mesh = Mesh(np.array(jax.devices()), ("rows",))
    placed = jax.device_put((X, np.exp(X[:, 0])), NamedSharding(mesh, PartitionSpec("rows")))
    with jaxreg.strategy("accelerator"):
        fit = jax.jit(lambda X, y: jaxreg.lasso(X, y, 0.1, loss=loss)).lower(*placed).compile()
    assert "all-reduce" in fit.as_text()
    # Only the audit of a doubtful model, which is behind a conditional, may gather them.
    gathers = re.findall(r"404.* all-gather.*", fit.as_text())
    assert [line for line in gathers if "/cond/" not in line] == []
    assert jaxreg.optimality(jax.device_get(fit(*placed)), X, np.exp(X[:, 0])) < 1e-6
