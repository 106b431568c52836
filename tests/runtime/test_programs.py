"""Nearby shapes share programs, whose number and size are bounded."""

import contextlib
import copy
import functools
import json
import os
import pickle
import re
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxreg
from jaxreg.core import description_of
from jaxreg.inputs import explains_keywords
from jaxreg.linalg import heaviest_row
from jaxreg.runtime import kernels, loops, program, programs, stored
from jaxreg.selection.call import Bound
from tests.contract.harness import quick_jit
from tests.datasets import simulate

X, y = simulate((460, 11))


@contextlib.contextmanager
def compilations():
    found = []

    def record(event, duration, **details):
        if event.endswith("backend_compile_duration") and details["fun_name"] != "jit(probe)":
            found.append(details)

    jax.monitoring.register_event_duration_secs_listener(record)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(record)


def test_thirty_row_counts_and_other_columns_and_grids_compile_twice():
    with compilations() as found:
        for rows in range(430, 460):
            assert jaxreg.lasso(X[:rows], y[:rows]).coef.shape == (100, 11)
        assert jaxreg.lasso(X[:, 1:], y, [0.5, 0.1, 0.2])[2].coef.shape == (10,)
        assert jaxreg.lasso(X, y, 0.1, weights=np.arange(460)).shape == ()
        assert len(jaxreg.lasso(X, y, n_lam=37)) == 37
    assert len(found) <= 2


def test_another_count_of_folds_compiles_nothing():
    jaxreg.cross_validate(jaxreg.lasso, X, y)
    with compilations() as found:
        assert len(jaxreg.cross_validate(jaxreg.lasso, X[1:, 1:], y[1:], folds=8).fold_errors) == 8
    assert not found


@pytest.mark.parametrize("shape", [(13, 11), (12, 12), (10, 11)])
def test_the_default_grid_and_the_folds_are_those_of_the_unpadded_problem(shape):
    A, b = simulate(shape)
    path = jaxreg.lasso(A, b)
    top = np.abs((b - b.mean()) @ (A / A.std(0))).max() / len(b)
    assert_allclose(path.param, top * np.geomspace(1, 1e-2 if shape[1] > shape[0] else 1e-4, 100))


@pytest.mark.slow
def test_folds_taken_one_by_one_equal_the_batch():
    validate = functools.partial(jaxreg.cross_validate, jaxreg.lasso, key=jax.random.key(1))
    eager, traced = validate(X, y), quick_jit(validate)(X, y)
    assert_allclose(eager.fold_errors, traced.fold_errors, rtol=1e-9)
    assert jax.tree.structure(eager) == jax.tree.structure(traced)
    assert_array_equal(eager.one_se_index, traced.one_se_index)


def test_a_quick_program_gives_way_once_its_runs_have_cost_enough(monkeypatch):
    clock, made = iter(np.arange(0, 100, 0.2)), []
    monkeypatch.setattr(programs, "time", types.SimpleNamespace(perf_counter=lambda: next(clock)))
    monkeypatch.setattr(programs, "quick_options", lambda: {"xla_backend_optimization_level": 0})
    double = program()(lambda x: 2 * x)
    for _ in range(7):
        with compilations() as found:
            assert np.asarray(double(np.ones(3)))[0] == 2
        made.append(len(found))
    # Each run takes 0.2 s by this clock, and the least patience is 0.5 s.
    assert made == [1, 0, 0, 0, 1, 0, 0]


@pytest.mark.slow
def test_old_programs_are_freed():
    total, client = program(solver=True)(jnp.cumsum), jax.devices()[0].client
    held = []
    for length in range(1, 81):
        total(np.ones(length))
        held.append(len(client.live_executables()))
    assert held[-1] <= held[39]


def test_equal_weights_are_not_searched_while_compiling():
    def is_left_to_run(search):
        return " reduce(" in jax.jit(lambda: search(jnp.ones(20))).lower().compile().as_text()

    assert is_left_to_run(heaviest_row)
    assert not is_left_to_run(jnp.argmax)


def test_a_loop_becomes_one_kernel():
    def count(x):
        return loops.fori_loop(0, x[0].astype(int), lambda _, x: jnp.sqrt(x + 1), x)

    def marked(function):
        text = jax.jit(function).lower(np.ones(50_000)).compile().as_text()
        # XLA marks some loops of its own accord, but leaves those free to be inlined.
        return bool(re.search(r'call\(.*inlineable="false".*xla_cpu_small_call', text))

    assert kernels.is_hint_heard()
    assert marked(kernels.single_kernel(count))
    assert not marked(count)


def logistic(X, y):
    return jaxreg.lasso(X, y, loss="logistic")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "tall", "wide"),
    [
        (jaxreg.lasso, 2750, 6400),
        (jaxreg.elastic_net, 3750, 5600),
        (logistic, 5650, 9700),
        (functools.partial(jaxreg.cross_validate, jaxreg.lasso), 5800, 13000),
        (
            lambda X, y: jaxreg.tune(jaxreg.elastic_net, X, y, {"lam": 1.0, "l1_ratio": 0.5}),
            11900,
            19600,
        ),
    ],
)
def test_programs_keep_to_their_budgets_of_lines(method, tall, wide):
    for shape, budget in ((442, 10), tall), ((100, 2000), wide):
        text = jax.jit(method).lower(np.zeros(shape), np.zeros(shape[0])).as_text()
        assert text.count("\n") <= budget


_CACHED = """if True:
    import json, sys, jax, jaxreg
    events = []
    jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **details: events.append(details.get("fun_name", ""))
    )
    jax.numpy.ones(2) + 1
    jaxreg.enable_cache()
    events.clear()
    X, y = [[0.0], [1.0], [3.0]], [1.0, 2.0, 4.0]
    slope = jaxreg.ridge(X, y, 0.0, intercept=sys.argv[1] == "centred").coef.item()
    work = "run" in events, any(event.endswith("cache_misses") for event in events)

    class Shrunk(jaxreg.Loss):
        def value(self, y, prediction):
            return (float(sys.argv[2]) * y - prediction) ** 2 / 2

    own = jaxreg.penalized(X, y, 0.0, loss=Shrunk()).coef.item() if sys.argv[2:] else None
    print(json.dumps([slope, *work, own]))"""


def in_new_process(home, *arguments):
    """The slope, whether it was traced, whether it was compiled, and that of a user's loss."""
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    environment |= {"XDG_CACHE_HOME": str(home), "TF_CPP_MIN_LOG_LEVEL": "3"}
    command = sys.executable, "-c", _CACHED, *arguments
    return json.loads(subprocess.check_output(command, env=environment))


@pytest.mark.slow
def test_a_second_process_neither_traces_nor_compiles_unless_its_file_is_damaged(tmp_path):
    made, found = ([pytest.approx(1), work, work, None] for work in (True, False))
    assert in_new_process(tmp_path, "centred") == made
    assert (tmp_path / "jaxreg").stat().st_mode & 0o077 == 0
    for path in tmp_path.glob("jaxreg/jaxreg-*"):
        path.write_bytes(path.read_bytes()[:-9])
    assert in_new_process(tmp_path, "centred") == made
    assert in_new_process(tmp_path, "centred") == found
    assert in_new_process(tmp_path, "through zero") == [pytest.approx(1.4), True, True, None]


@pytest.mark.thorough
def test_a_users_code_is_never_taken_from_an_earlier_process(tmp_path):
    for share in 1, 0.5:
        assert in_new_process(tmp_path, "centred", str(share))[-1] == pytest.approx(share, 1e-3)


def test_a_key_tells_closures_apart_and_refuses_a_users_code():
    lasso, ridge = (description_of(f).method_for({}) for f in (jaxreg.lasso, jaxreg.ridge))
    assert stored._digest(lasso) == stored._digest(copy.copy(lasso)) != stored._digest(ridge)
    wrapped = [explains_keywords(f.__wrapped__) for f in (jaxreg.lasso, jaxreg.ridge)]
    assert stored._digest(wrapped[0]) != stored._digest(wrapped[1])
    disguised = functools.wraps(jaxreg.lasso)(lambda *arguments: None)
    for own in logistic, disguised, type("Own", (jaxreg.Loss,), {"__module__": "__main__"}):
        with pytest.raises(pickle.PicklingError):
            stored._digest(jax.tree.structure(Bound.of(jaxreg.lasso, {"loss": own})))


def test_a_folder_that_others_can_write_to_is_refused(tmp_path):
    tmp_path.chmod(0o777)
    with pytest.raises(PermissionError, match="Other users can write"):
        jaxreg.enable_cache(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ridge", "curds_and_whey", "dantzig"])
def test_any_default_grid_takes_a_length_and_a_depth(name):
    method, Y = getattr(jaxreg, name), np.column_stack([y, X[:, 0] ** 2])
    path = method(X, Y, n_lam=3, lam_min_ratio=0.25).param
    assert_allclose(path / path[0], [1, 0.5, 0.25])
