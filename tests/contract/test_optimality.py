"""`optimality` accepts the fits of every method that has conditions, and rejects wrong ones."""

import dataclasses
import functools

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg.core.method import description_of
from tests.contract.harness import Mode, quick_jit, settings
from tests.contract.test_awkward import dependent_columns, first_rows


def has_conditions(entry):
    """Only an entry that is a public method with keywords shows which options it was given."""
    method, options = getattr(entry.fit, "func", entry.fit), getattr(entry.fit, "keywords", {})
    public = getattr(jaxreg, method.__name__, None) is method
    kinked = (
        options.get("loss") in ("absolute", "quantile") or options.get("variant") == "stagewise"
    )
    if not public or kinked or method is jaxreg.relaxed_lasso:
        return False
    described = description_of(method).method_for(options)
    return described.penalty is not None or described.name == "penalized"


@pytest.mark.when(mode=lambda mode: mode == Mode(), entry=has_conditions)
def test_optimality_tells_a_solution_from_a_wrong_one(run):
    check = functools.partial(jaxreg.optimality, **getattr(run.entry.fit, "keywords", {}))
    residuals = quick_jit(lambda fit, case: check(fit, case.X, case.y, weights=case.weights))
    for case in first_rows(run.base, 30), dependent_columns(run.base):
        fit = run(case, unique=False)
        shift = np.einsum("lp...,p->l...", fit.coef, case.shares @ case.X)
        wrong = dataclasses.replace(fit, coef=1.1 * fit.coef, intercept=fit.intercept - 0.1 * shift)
        with settings(run.mode):
            assert jax.device_get(residuals(fit, case)).max() < 1e-6
            assert jax.device_get(residuals(wrong, case))[-1] > 1e-3
