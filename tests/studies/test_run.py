import json
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import sem

import jaxreg
from jaxreg import plot
from jaxreg.studies import Study, _run, run, squared_error

KEY = jax.random.key(1)
N = 50
X = [0.5, 1.0, 2.0]


def experiment(key):
    u = jax.random.key_data(key).astype(float) / 2.0**32
    return {"curve": u[0] ** jnp.array(X), "offset": 1e9 + u[1], "rate": u[1] < 0.3}


def unreliable(key, number):
    return {
        "a": jnp.where(number % 10 == 0, jnp.nan, number.astype(float)),
        "b": jnp.full(2, number, float),
    }


@pytest.fixture(scope="module")
def whole():
    return run(experiment, KEY, N, x=X)


def assert_same(found, expected):
    assert (found.spans, found.flagged) == (expected.spans, expected.flagged)
    assert list(found.mean) == list(expected.mean)
    np.testing.assert_array_equal(found.x, expected.x)
    for name in expected.mean:
        np.testing.assert_allclose(found.mean[name], expected.mean[name], rtol=1e-6)
        np.testing.assert_allclose(found.se[name], expected.se[name], rtol=1e-6)


def test_equals_the_moments_of_replicate(whole):
    for name, values in jaxreg.replicate(experiment, KEY, N).items():
        values = np.asarray(values, float)
        np.testing.assert_allclose(whole.mean[name], values.mean(0), rtol=1e-14)
        np.testing.assert_allclose(whole.se[name], sem(values), rtol=1e-6)
    assert (whole.replicates, whole.flagged) == (N, 0)


def test_same_on_a_mesh_and_under_jit(whole):
    assert_same(run(experiment, KEY, N, x=X, mesh=jax.make_mesh((4,), ("d",))), whole)
    assert_same(jax.jit(lambda: run(experiment, KEY, N, x=X))(), whole)


def test_mean_has_a_gradient():
    def mean(scale):
        return run(lambda key, i: scale * i.astype(float), KEY, 5, numbered=True).mean["value"]

    assert jax.jit(jax.grad(mean))(3.0) == pytest.approx(2)


def test_memory_does_not_grow():
    def peak(n):
        tracemalloc.start()
        run(experiment, KEY, n)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    run(experiment, KEY, 1)
    assert peak(60_000) < peak(6_000) + 54_000 * 8


def test_flagged_replicates_are_counted_and_left_out():
    with pytest.warns(RuntimeWarning, match="5 of 50 replicates"):
        study = run(unreliable, KEY, N, numbered=True)
    kept = [i for i in range(N) if i % 10]
    np.testing.assert_allclose([study.mean["a"], *study.mean["b"]], np.mean(kept))
    np.testing.assert_allclose(study.se["b"], sem(kept))
    assert "50 replicates, 5 flagged" in repr(study)


def test_a_part_with_nothing_kept_is_stored_and_merged(tmp_path):
    with pytest.warns(RuntimeWarning):
        run(unreliable, KEY, 1, numbered=True).save(tmp_path / "a.json")
    assert "NaN" not in (tmp_path / "a.json").read_text()
    empty = Study.load(tmp_path / "a.json")
    assert np.isnan(empty.mean["b"]).all()
    merged = empty.merge(run(unreliable, KEY, 3, start=1, numbered=True))
    assert (merged.mean["a"], merged.flagged, merged.replicates) == (2, 1, 4)


def test_stored_parts_merge_in_any_order(whole, tmp_path):
    parts = []
    for start, n in [(21, 29), (0, 1), (1, 20)]:
        run(experiment, KEY, n, start=start, x=X).save(tmp_path / "part.json")
        parts.append(Study.load(tmp_path / "part.json"))
    assert np.isnan(parts[1].se["curve"]).all()
    assert_same(Study.merge(*parts), whole)
    assert whole.merge(run(experiment, jax.random.key(2), 7, x=X)).replicates == N + 7
    assert [path.name for path in tmp_path.iterdir()] == ["part.json"]


def test_merge_refuses_overlaps_and_other_studies(whole):
    for other, message in [
        (run(experiment, jax.random.PRNGKey(1), 20, start=40, x=X), "40 to 49"),
        (run(experiment, KEY, 2, start=N), "different x"),
        (run(experiment, KEY, 2, start=N, x=X, title="Other"), "different titles"),
        (run(unreliable, KEY, 2, start=1, numbered=True), "different curves"),
    ]:
        with pytest.raises(ValueError, match=message):
            whole.merge(other)


def test_an_interrupted_run_continues_from_its_checkpoint(whole, tmp_path, monkeypatch):
    path, summary, seen = tmp_path / "run.json", _run._summary, []

    def interrupted(curves, numbers, *rest):
        if 30 in numbers:
            raise KeyboardInterrupt
        return summary(curves, numbers, *rest)

    monkeypatch.setattr(_run, "_summary", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(experiment, KEY, N, x=X, checkpoint=path)
    done = Study.load(path).replicates
    assert 0 < done <= 30

    monkeypatch.setattr(_run, "_summary", lambda c, n, *r: seen.extend(n) or summary(c, n, *r))
    for _ in range(2):
        assert_same(run(experiment, KEY, N, x=X, checkpoint=path), whole)
    assert sorted(seen) == list(range(done, N))
    for key, n in [(jax.random.key(2), N), (KEY, N - 1)]:
        with pytest.raises(ValueError, match="another key or start"):
            run(experiment, key, n, x=X, checkpoint=path)
    assert_same(Study.load(path), whole)


def test_load_explains_a_bad_file(whole, tmp_path):
    path = tmp_path / "study.json"
    whole.save(path)
    record = json.loads(path.read_text())
    for text, message in [
        (json.dumps({**record, "version": 3}), "Upgrade jaxreg"),
        (json.dumps({**record, "x": [1, 2]}), "damaged"),
        (json.dumps(record)[:-30], "damaged"),
        ("[1]", "not a stored study"),
    ]:
        path.write_text(text)
        with pytest.raises(ValueError, match=message):
            Study.load(path)


def test_table_and_plot(whole):
    frame = whole.to_frame()
    assert list(frame.columns[:3]) == ["x", "curve", "curve_se"]
    np.testing.assert_array_equal(frame["curve_se"], whole.se["curve"])
    assert f"{whole.mean['curve'][0]:.4g} ± " in repr(whole)
    assert "<td>rate</td>" in whole._repr_html_()

    figure = pytest.importorskip("matplotlib.figure").Figure()
    ax = figure.subplots()
    assert plot.study(whole, ax) is ax
    np.testing.assert_array_equal(ax.lines[0].get_xydata().T, [X, whole.mean["curve"]])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == (whole.mean["curve"] + whole.se["curve"]).max()


def test_squared_error_is_nan_for_an_unsolved_model():
    zeros = np.zeros(2)
    coef = np.array([[1.0, 2.0, 3.0], [0.0, 0.0, 0.0]])
    fit = jaxreg.Fit(coef, zeros, zeros, zeros, zeros, np.array([0, 1]), zeros, zeros)
    np.testing.assert_array_equal(squared_error(fit, [1, 0, 0]), [13, np.nan])
    with pytest.raises(ValueError, match=r"shape \(3,\)"):
        squared_error(fit, coef)


@pytest.mark.parametrize(
    ("fn", "options", "error", "message"),
    [
        (lambda key: (1, 2), {}, TypeError, "dict from names to arrays"),
        (lambda key: jnp.eye(2), {}, ValueError, "vectors of one length"),
        (experiment, {"x": [1, 2]}, ValueError, r"shape \(3,\)"),
        (experiment, {"checkpoint": "no/such/folder.json"}, FileNotFoundError, "folder"),
    ],
)
def test_bad_arguments(fn, options, error, message):
    with pytest.raises(error, match=message):
        run(fn, KEY, N, **options)
