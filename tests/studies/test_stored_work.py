"""Stored replicates are never mixed with another experiment's, and never lost."""

import csv
import functools
import json
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose, assert_array_equal

import jaxreg
from jaxreg import __main__ as command
from jaxreg.studies import Study, run
from jaxreg.studies._keeping import save_keeping

KEY = jax.random.key(0)
# What the first release wrote for run(Partial(scaled, 1.0), KEY, 4).
VERSION_1 = {
    "format": "jaxreg study",
    "version": 1,
    "title": "Study",
    "x_label": "x",
    "y_label": "mean",
    "spans": [{"key": "0000000000000000", "start": 0, "stop": 4}],
    "flagged": 0,
    "x": [0],
    "mean": {"value": 0.3864855487822475},
    "se": {"value": 0.6775791860307501},
}


def scaled(scale, key):
    return scale * jax.random.normal(key)


def reading(values):
    return lambda key: jnp.asarray(values) @ jax.random.normal(key, (3,))


def beyond(threshold):
    return lambda key: jax.random.normal(key) > threshold


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.json"


@pytest.mark.parametrize(
    ("first", "same", "other"),
    [
        (Partial(scaled, 1.0), Partial(scaled, 1.0), Partial(scaled, 100.0)),
        (Partial(scaled, 1.0), Partial(scaled, 1.0), Partial(scaled, 1 + 1e-12)),
        (reading(np.ones(3)), reading(np.ones(3)), reading(np.arange(3.0))),
        (beyond(5.0), beyond(5.0), beyond(6.0)),
        (jax.random.normal, lambda key: jax.random.normal(key), jax.random.uniform),
    ],
    ids=["bound", "barely", "closed over", "rare event", "function"],
)
def test_a_checkpoint_takes_the_same_experiment_and_refuses_another(path, first, same, other):
    run(first, KEY, 10, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="another experiment"):
        run(other, KEY, 20, checkpoint=path)
    with pytest.raises(ValueError, match="not parts of one study"):
        Study.load(path).merge(run(other, KEY, 5, start=10))
    assert path.read_bytes() == before
    resumed = run(same, KEY, 20, checkpoint=path, batch_size=3)
    assert_allclose(resumed.mean["value"], run(first, KEY, 20).mean["value"])
    assert [each.name for each in path.parent.iterdir()] == [path.name]


def test_under_another_version_one_replicate_decides(path):
    run(jax.random.normal, KEY, 10, checkpoint=path)
    record = json.loads(path.read_text())
    record["fingerprint"] |= {"tracer": "jax 99", "program": "other"}
    path.write_text(json.dumps(record))
    with pytest.raises(ValueError, match="different results for replicate 0"):
        run(jax.random.uniform, KEY, 20, checkpoint=path)
    assert run(jax.random.normal, KEY, 20, checkpoint=path).replicates == 20
    assert len(list(path.parent.iterdir())) == 1


def test_version_1_loads_merges_and_resumes(path):
    path.write_text(json.dumps(VERSION_1))
    experiment = Partial(scaled, 1.0)
    merged = Study.load(path).merge(run(experiment, KEY, 6, start=4))
    for study in merged, run(experiment, KEY, 10, checkpoint=path):
        assert_allclose(study.to_frame(), run(experiment, KEY, 10).to_frame())
    assert json.loads(path.read_text())["version"] == 2
    assert len(list(path.parent.iterdir())) == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mean": {"value": None}}, "mean of 'value' is null"),
        ({"se": {"value": -0.1}}, "standard error of 'value' is negative"),
        ({"se": {"value": None}}, "standard error of 'value' is negative or null"),
        ({"spans": [{"key": "00", "start": 9, "stop": 2}]}, "from replicate 9 to 2"),
        ({"spans": [{"key": "00", "start": -4, "stop": 0}]}, "whole and not negative"),
        ({"spans": VERSION_1["spans"] * 2}, "replicate 0 is in two spans"),
        ({"flagged": 1.5}, "whole and not negative"),
        ({"flagged": 5}, "5 of its 4 replicates"),
        ({"x": [None]}, "x is not a list of numbers"),
    ],
)
def test_an_impossible_stored_value_is_refused_in_words(path, change, message):
    path.write_text(json.dumps(VERSION_1 | change))
    with pytest.raises(ValueError, match=f"damaged: .*{message}"):
        Study.load(path)


def test_a_linked_checkpoint_updates_its_target(path):
    link = path.with_name("link.json")
    link.symlink_to(path)
    for count in 3, 6:
        run(jax.random.normal, KEY, count, checkpoint=link)
        assert link.is_symlink()
        assert Study.load(path).replicates == count


def stored_in(folder):
    return sorted(Study.load(each).replicates for each in folder.glob("*.json"))


def test_writers_that_race_lose_nothing(path):
    studies = [run(jax.random.normal, jax.random.key(count), count) for count in range(2, 10)]
    writers = [threading.Thread(target=save_keeping, args=(study, path)) for study in studies * 3]
    for writer in writers:
        writer.start()
    for writer in writers:
        writer.join()
    assert set(stored_in(path.parent)) == set(range(2, 10))
    assert len(stored_in(path.parent)) <= 9


def test_the_command_keeps_a_larger_study_and_can_be_repeated(tmp_path, monkeypatch, capsys):
    def small(key, replicates, **options):
        return run(lambda key: {"=1+1": jax.random.normal(key, (2,))}, key, replicates, **options)

    monkeypatch.setitem(command._FIGURES, "3.6", small)
    for replicates, expected in [(500, [500]), (500, [500]), (50, [50, 500]), (50, [50, 500])]:
        assert (
            command.main(["study", "3.6", "--replicates", str(replicates), "--out", str(tmp_path)])
            == 0
        )
        assert stored_in(tmp_path) == expected
    assert capsys.readouterr().out.count("They are kept in") == 1
    with (tmp_path / "small.csv").open() as file:
        assert next(csv.reader(file)) == ["x", "'=1+1", "'=1+1_se"]


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_any_kind_of_key_gives_the_same_replicates_in_any_batch(impl):
    def draws(seed, **options):
        return jaxreg.replicate(jax.random.uniform, jax.random.key(seed, impl=impl), 6, **options)

    with jaxreg.strategy("accelerator"):
        side_by_side = [draws(0, batch_size=size) for size in (2, 6)]
    for found in side_by_side:
        assert_array_equal(found, draws(0))
    assert len(np.unique([draws(0), draws(1)])) == 12


def test_a_partial_inside_a_partial_is_traced_once():
    traces = []

    def draw(size, scale, key):
        traces.append(size)
        return scale * jax.random.normal(key, (size,))

    first, second = (
        jaxreg.replicate(Partial(functools.partial(draw, 3), scale), KEY, 4) for scale in (1.0, 2.0)
    )
    assert_allclose(second, 2 * first)
    assert jaxreg.replicate(Partial(functools.partial(draw, 5), 1.0), KEY, 4).shape == (4, 5)
    assert traces == [3, 5]
