"""The suite's entries and shapes lead to every solver, and past the conditionals that guard it."""

import jax
import pytest

from jaxreg.methods.penalized import routes, two_stage
from jaxreg.runtime import programs
from jaxreg.solvers import screened
from jaxreg.solvers.descent import support, woodbury
from jaxreg.solvers.glm.members import Members
from jaxreg.solvers.homotopy import walks, wide
from jaxreg.solvers.matrix_free import newton
from tests.catalog import all_entries
from tests.contract.harness import LONG, MODES, WIDEST, Mode, Runner

# The entry and its mode, and a function that must then run.
ROUTES = [
    ("lasso", Mode(), walks, "follow"),
    ("lasso", Mode(WIDEST, "jit"), wide, "at_grid"),
    ("elastic_net", Mode(), routes, "solve_path"),
    ("dense_net", Mode(WIDEST, "jit"), support, "conjugate_gradients"),
    ("dense_net", Mode(WIDEST, "jit"), woodbury.Woodbury, "solve"),
    ("continued_net", Mode(LONG), screened, "continued"),
    ("continued_groups", Mode(LONG), screened, "continued"),
    ("screened_cd", Mode(LONG), screened, "follow"),
    ("blended_lasso", Mode(), two_stage, "refitted"),
    ("logistic", Mode(WIDEST, "jit"), Members, "_swapped"),
    ("sparse_lasso", Mode(), newton, "solve"),
    ("huber", Mode(), routes, "smooth_path"),
    ("absolute_net", Mode(), routes, "kinked_path"),
    ("quantile", Mode(), routes, "quantile_path"),
]


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "mode", "owner", "function"), ROUTES, ids=[f"{r[0]}-{r[3]}" for r in ROUTES]
)
def test_the_suite_runs_this_solver(name, mode, owner, function, monkeypatch):
    entry, ran = next(entry for entry in all_entries() if entry.name == name), []
    original = getattr(owner, function)

    def reporting(*args, **kwargs):
        jax.debug.callback(lambda: ran.append(function))
        return original(*args, **kwargs)

    monkeypatch.setattr(owner, function, reporting)
    # Programs with the callback must neither be found here nor be left for other tests.
    programs.solvers.clear()
    try:
        run = Runner(entry, mode)
        run.sound(run.base)
        jax.effects_barrier()
    finally:
        programs.solvers.clear()
    assert mode in MODES
    assert ran
