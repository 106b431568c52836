"""What every method promises, whatever it fits."""

import ast
import inspect
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxreg
from jaxreg import Status
from tests import catalog
from tests.catalog.entry import TRAITS
from tests.contract.harness import (
    Mode,
    as_path,
    call,
    ordinary_case,
    quick_jit,
    runner,
    settings,
    transformed,
)
from tests.datasets import TALL

when = pytest.mark.when


def eager(mode):
    return mode.transform == "eager"


def with_element(array, index, value):
    array = array.copy()
    array[index] = value
    return array


def spoilt(case):
    """Invalid versions of a case, by what the error must say."""
    cases = {
        "X has NaN .* column 2, row 5": case._replace(X=with_element(case.X, (5, 2), np.nan)),
        "y has infinity .*row 3": case._replace(y=with_element(case.y, 3, np.inf)),
        "weights must not be negative": case._replace(weights=with_element(case.weights, 1, -1)),
        "weights are all zero": case._replace(weights=0 * case.weights),
    }
    if case.params is not None:
        cases["must be .* but is -1"] = case._replace(params=with_element(case.params, 1, -1))
        cases["must be .* but is nan"] = case._replace(params=with_element(case.params, 2, np.nan))
    return cases


def public_methods():
    return {
        name
        for name, function in inspect.getmembers(jaxreg, inspect.isfunction)
        if list(inspect.signature(function).parameters)[:2] == ["X", "y"]
        and inspect.signature(function).return_annotation in (jaxreg.Fit, "Fit")
    }


def test_every_public_method_is_in_the_catalog():
    sources = [path.read_text() for path in Path(catalog.__file__).parent.glob("*.py")]
    nodes = [node for source in sources for node in ast.walk(ast.parse(source))]
    used = {getattr(node, "attr", None) or getattr(node, "id", None) for node in nodes}
    assert "ridge" in public_methods()
    assert public_methods() <= used


def test_the_catalog_is_well_formed():
    entries = catalog.all_entries()
    assert len({entry.name for entry in entries}) == len(entries)
    assert {trait for entry in entries for trait in entry.traits} <= set(TRAITS)


def test_every_transformation_precision_and_strategy_gives_the_same_fit(run):
    fit = run(run.base)
    expected = as_path(runner(run.entry, run.mode.reference).unchecked(run.base))
    for name in "coef", "intercept", "param", "df", "rss":
        values = getattr(expected, name)
        assert getattr(fit, name).dtype == run.mode.dtype
        # An interpolant's RSS is round-off, so it is no scale for the error.
        least = run.mode.tolerance * len(run.base.y) * run.base.spread**2 * (name == "rss")
        tolerance = 10 * run.mode.tolerance * max(np.abs(values).max(), least)
        assert_allclose(getattr(fit, name), values, rtol=0, atol=tolerance, err_msg=name)
    assert fit.coef.shape[1:] == run.base.X.shape[1:] + outputs_of(run.entry, run.base)
    assert np.abs(fit.coef[-1]).max() > 0


@when(mode=eager)
def test_new_values_do_not_recompile(run):
    run(run.base)
    other = ordinary_case(run.entry, run.mode.shape, seed=1)
    other = other._replace(weights=1.0 + np.arange(len(other.y)) % 3)
    if other.params is not None:
        other = other._replace(params=other.params[::-1])
    compilations = []

    def record(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            compilations.append(details)

    jax.monitoring.register_event_duration_secs_listener(record)
    try:
        run.unchecked(other)
        assert not compilations
        jax.jit(lambda x: x).lower(0)
        assert compilations, "the listener no longer hears compilations"
    finally:
        jax.monitoring.unregister_event_duration_listener(record)


def assert_weights_equal_repeated_rows(run):
    rows = len(run.base.y)
    counts = np.random.default_rng(0).multinomial(rows, np.full(rows, 1 / rows))
    index = np.repeat(np.arange(rows), counts)
    weighted = run.base._replace(weights=counts.astype(float))
    repeated = run.base._replace(X=run.base.X[index], y=run.base.y[index])
    saturates = run.has("saturates") and run.mode.default_path and run.mode.dtype == "float32"
    fit, expected = run(weighted, unique=not saturates), run(repeated, unique=not saturates)
    assert_allclose(fit.param, expected.param, rtol=run.mode.tolerance)
    if saturates:
        run.assert_same_means(weighted, fit, expected)
    else:
        run.assert_same(weighted, fit, weighted.fitted(expected))
    df = fit.df, expected.df
    if run.has("specks"):
        df = df[0] - specks(run, fit, expected), df[1] - specks(run, expected, fit)
    assert_allclose(*df, atol=10 * run.mode.tolerance)


def specks(run, fit, other):
    """How many coefficients that `other` lacks are too small for this precision to tell from 0."""
    effects = np.abs(fit.coef) * run.base.X.std(0) / run.base.spread
    return ((other.coef == 0) & (effects > 0) & (effects < run.mode.tolerance)).sum(1)


def test_weights_equal_repeated_rows(run):
    assert_weights_equal_repeated_rows(run)


@when("param")
def test_weights_equal_repeated_rows_on_the_default_path(run_path):
    assert_weights_equal_repeated_rows(run_path)


@when("param")
def test_the_default_path_starts_with_the_simplest_model(run_path):
    # Near saturation, a likelihood's tolerance in float32 fixes its objective but not its link.
    mode = run_path.mode
    flat = mode.dtype == "float32" and mode.shape != TALL and not run_path.has("squared")
    fit = run_path(run_path.base, unique=not flat)
    rising = np.sign(run_path.entry.params[-1] - run_path.entry.params[0])
    assert len(fit) > 1
    assert (rising * np.diff(fit.param) >= 0).all()
    assert fit.df[0] <= fit.df[-1]


@when(mode=eager)
def test_bad_values_raise(run):
    for message, case in spoilt(run.base).items():
        with pytest.raises(ValueError, match=message):
            run.unchecked(case)


@when(mode=lambda mode: not eager(mode))
def test_a_bad_problem_is_flagged_alone(run):
    expected = run.unchecked(run.base)
    for message, case in spoilt(run.base).items():
        bad, good = run.batch([case, run.base])
        assert np.all(bad.status == Status.INVALID), message
        assert np.isnan(bad.coef).all(), message
        assert not good.status.any(), message
        assert_allclose(good.coef, expected.coef, atol=run.mode.tolerance, err_msg=message)


def test_wrong_shapes_and_options_raise(entry):
    case = ordinary_case(entry)
    wrong = {"X": case.X[:, 0], "y": case.y[1:], "weights": case.weights[1:]}
    for name, value in wrong.items():
        with pytest.raises(ValueError, match=f"{name} must have shape"):
            call(entry, case._replace(**{name: value}))
    if entry.params:
        with pytest.raises(ValueError, match="scalar or a non-empty vector"):
            call(entry, case._replace(params=np.ones((2, 2, 2))))
    with pytest.raises(TypeError, match="wieghts"):
        entry.fit(case.X, case.y, case.params, wieghts=case.weights)


@when(unless=["unnamed"], mode=lambda mode: mode == Mode())
def test_frames_keep_their_names(run):
    frame = pd.DataFrame(run.base.X, columns=list("abcdefgh"))
    with settings(run.mode):
        fit = call(run.entry, run.base._replace(X=frame, weights=pd.Series(run.base.weights)))
    assert fit.names == tuple("abcdefgh")
    assert_array_equal(fit.coef, run.unchecked(run.base).coef)


@when(unless=["coupled"], mode=lambda mode: mode == Mode())
def test_a_scalar_gives_one_model_for_each_output_without_weights(run):
    case = run.base
    if not run.has("outputs"):
        case = case._replace(y=np.column_stack([case.y, case.y[::-1] + case.X[:, 4]]))
    param = None if case.params is None else case.params[1]
    with settings(run.mode):
        fit = quick_jit(lambda X, y: run.entry.fit(X, y, param, weights=None))(case.X, case.y)
    fit = jax.device_get(fit)
    assert fit.shape == fit.param.shape == fit.df.shape == fit.rss.shape == fit.gap.shape == ()
    assert fit.coef.shape == (TALL[1], case.y.shape[1])
    assert fit.converged
    cases = [case] if run.has("outputs") else [case._replace(y=y) for y in case.y.T]
    if param is not None:
        cases = [each._replace(params=np.full(3, param)) for each in cases]
    expected = np.column_stack([run(each).coef[0] for each in cases])
    assert_allclose(fit.coef, expected, atol=1e-5)


def outputs_of(entry, case):
    return (3,) if "classes" in entry.traits else case.y.shape[1:]


def test_the_smallest_problem_traces_inside_shard_map(entry):
    """Loops must keep their types there, and no size may assume several columns."""
    case = ordinary_case(entry)
    small = case._replace(X=case.X[:3, :1], y=case.y[:3], weights=case.weights[:3], params=None)
    batch = jax.tree.map(lambda array: np.stack([array, array]), small)
    fit = transformed(lambda case: call(entry, case), "shard_map").eval_shape(batch)
    assert fit.coef.shape == (*fit.status.shape, 1, *outputs_of(entry, case))
