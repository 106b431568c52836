"""Every method, its vmap and its gradient lower for CUDA and TPU."""

import re

import jax
import numpy as np

import jaxreg
from tests.contract.harness import THOROUGH, call, cast, ordinary_case
from tests.contract.lowering import assert_lowers_for_accelerators
from tests.contract.test_derivatives import score
from tests.datasets import TALL, WIDE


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
