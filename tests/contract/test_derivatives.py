"""A derivative matches central differences, or asking for it raises a clear error."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.catalog import all_entries
from tests.contract import test_awkward as awkward
from tests.contract.harness import THOROUGH, Mode, call, quick_jit, runner, settings
from tests.datasets import TALL

when = pytest.mark.when
STEP = 1e-5


def is_reference(mode):
    return mode == mode.reference and (THOROUGH or mode.shape == TALL)


def score(fit, numpy=jnp):
    """A scalar to which every coefficient, intercept and RSS contributes differently."""
    parts = fit.coef, fit.intercept, fit.rss / 40
    return sum(
        numpy.sum(part * np.cos(1 + np.arange(part.size)).reshape(part.shape).astype(part.dtype))
        for part in parts
    )


@functools.lru_cache(maxsize=1)
def gradient_of(entry):
    gradient = quick_jit(jax.grad(lambda case: score(call(entry, case))))

    def run(case):
        with settings(Mode()):
            return jax.device_get(gradient(case))

    return run


def directions(entry, case):
    """For each argument, a case that is zero but for a random change in that argument."""
    rng = np.random.default_rng(0)
    zero = jax.tree.map(np.zeros_like, case)
    changes = {name: rng.normal(size=getattr(case, name).shape) for name in ("X", "y", "weights")}
    if entry.params and isinstance(entry.params[-1], float):
        changes["params"] = case.params * rng.uniform(-1, -0.5, 3)
    return {name: zero._replace(**{name: change}) for name, change in changes.items()}


def moved(case, direction, step):
    return jax.tree.map(lambda value, change: value + step * change, case, direction)


def inner(a, b):
    return sum(jax.tree.leaves(jax.tree.map(np.vdot, a, b)))


def generic(run):
    return run.base._replace(weights=np.random.default_rng(1).uniform(0.5, 2, len(run.base.y)))


@pytest.mark.dear
@when("differentiable", mode=is_reference)
def test_the_gradient_matches_central_differences(run):
    case = generic(run)
    gradient = gradient_of(run.entry)(case)
    for name, direction in directions(run.entry, case).items():
        ahead, behind = (score(run.unchecked(moved(case, direction, h)), np) for h in (STEP, -STEP))
        difference = (ahead - behind) / (2 * STEP)
        assert inner(gradient, direction) == pytest.approx(difference, rel=1e-5, abs=1e-8), name


@pytest.mark.dear
@when("differentiable", mode=lambda mode: mode == Mode())
def test_the_gradient_at_weight_zero_matches_a_forward_difference(run):
    case = generic(run)
    case.weights[:4] = 0
    direction = jax.tree.map(np.zeros_like, case)._replace(weights=1.0 * (case.weights == 0))
    at = [score(run.unchecked(moved(case, direction, k * STEP)), np) for k in range(3)]
    difference = (4 * at[1] - 3 * at[0] - at[2]) / (2 * STEP)
    gradient = gradient_of(run.entry)(case)
    assert inner(gradient, direction) == pytest.approx(difference, rel=1e-5, abs=1e-8)


@pytest.mark.dear
@when("differentiable", mode=lambda mode: mode == Mode())
@pytest.mark.parametrize(
    "kind", [*awkward.DEGENERATE, awkward.orthonormal, awkward.exact_ties, awkward.constant_y]
)
def test_the_gradient_is_finite_on_awkward_data(run, kind):
    if kind is awkward.constant_y and not run.has("squared"):
        kind = awkward.uneven_weights
    gradient = gradient_of(run.entry)(kind(run.base))
    for name, values in gradient._asdict().items():
        assert values is None or np.isfinite(values).all(), name


@pytest.mark.skipif(not THOROUGH, reason="set JAXREG_THOROUGH=1")
@when("differentiable", mode=is_reference)
def test_second_derivatives_match_differences_of_gradients(run):
    case = generic(run)
    gradient = jax.grad(lambda case: score(call(run.entry, case)))
    product = jax.jit(lambda case, direction: jax.jvp(gradient, (case,), (direction,))[1])
    # Differences would magnify what conjugate gradients leave, so the dense method supplies them.
    dense = next(e for e in all_entries() if e.name == run.entry.name.removeprefix("sparse_"))
    # An interpolant's gradient is good to the solver's tolerance, which a short step magnifies.
    interpolates = run.has("faceted") and run.mode.shape != TALL
    step, noise = (1e-3, 1e-6) if interpolates else (STEP, 1e-7)
    for name, direction in directions(run.entry, case).items():
        ahead, behind = (gradient_of(dense)(moved(case, direction, h)) for h in (step, -step))
        difference = (inner(ahead, direction) - inner(behind, direction)) / (2 * step)
        curvature = inner(jax.device_get(product(case, direction)), direction)
        assert curvature == pytest.approx(difference, rel=1e-5, abs=noise), name


@when(unless=["differentiable"])
def test_a_method_without_derivatives_says_so(entry):
    case = runner(entry, Mode()).base
    with settings(Mode()), pytest.raises(NotImplementedError, match="derivative"):
        jax.eval_shape(jax.grad(lambda case: score(call(entry, case))), case)
