"""A stored comparison runs only what is missing, and equals a fresh one."""

import errno
import functools
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxreg import studies
from jaxreg.studies import _compare, _pieces, compare
from tests.studies.test_compare import KEY, SHAPE, as_fit, halves, screen

SETTINGS = SHAPE | {"nonzero": 3, "pattern": "first", "snr": [0.5, 2.0]}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Compares with a store. `run.fits` is how many fits the last call made."""
    runner = studies._entries.Entry.runner

    def counted(self, key, own, *rest):
        run.fits += len(own)
        return runner(self, key, own, *rest)

    def run(replicates=5, methods=None, settings=SETTINGS, key=KEY, **options):
        run.fits, options = 0, {"store": tmp_path, **options}
        return compare(methods or {"halves": halves}, settings, key, replicates, **options)

    monkeypatch.setattr(studies._entries.Entry, "runner", counted)
    return run


def test_only_what_is_missing_runs(run):
    run(3, settings=SETTINGS | {"snr": 2})
    both, more = {"screen": screen, "halves": halves}, SETTINGS | {"snr": [4.0, 2.0, 0.5]}
    steps = [
        (3, None, SETTINGS, 3),
        (5, None, SETTINGS, 4),
        (5, None, more, 5),
        (5, both, more, 15),
    ]
    for *arguments, fits in [*steps, (2, both, dict(reversed(more.items())), 0)]:
        table = run(*arguments)
        assert run.fits == fits
        assert_array_equal(table.values, run(*arguments, store=None).values)

    assert_array_equal(run(metrics=["f_score", "relative_risk"]).values, run().values[:, :, [4, 0]])
    assert run.fits == 0
    run(key=jax.random.key(4))
    assert run.fits == 10


def test_an_interrupted_run_keeps_what_it_finished(run, monkeypatch):
    add, added = _pieces.Store.add, []

    def interrupted(self, piece):
        add(self, piece)
        added.append(len(piece.values))
        if len(added) == 3:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(_pieces.Store, "add", interrupted)
        with pytest.raises(KeyboardInterrupt):
            run(100)
    table = run(100)
    assert 0 < run.fits == 200 - sum(added)
    assert_array_equal(table.values, run(100, store=None).values)


def test_a_change_is_refused(run):
    cuts = np.array([0.1, 0.5])
    method = {"mine": lambda X, y: screen(X, y, cuts)}
    run(methods=method, metrics={"size": "nonzero"})
    for changes, message in [
        ({"select": "oracle"}, "method, select"),
        ({"generate": functools.partial(studies.simulate, correlation=0.1)}, "generator"),
        ({"generate": functools.partial(studies.simulate, dtype="float32")}, "in float64"),
        ({"metrics": {"size": "f_score"}}, "metric 'size'"),
    ]:
        with pytest.raises(ValueError, match=f"results of 'mine' at .*{message}"):
            run(methods=method, **changes)
    cuts = np.array([0.1, 0.6])
    with pytest.raises(ValueError, match="the method, select"):
        run(methods=method)


def test_after_an_upgrade_one_replicate_of_each_setting_is_checked(run, monkeypatch):
    before = run()
    monkeypatch.setattr(_compare, "tracer_name", lambda *_: "jax 99")
    assert_array_equal(run().values, before.values)
    assert run.fits == 2
    with pytest.raises(ValueError, match=r"replicate \d now gives other results"):
        run(methods={"halves": screen})


@pytest.mark.slow
def test_a_change_behind_a_callback_is_refused(run):
    def calling(scale):
        def method(X, y):
            shape = jax.ShapeDtypeStruct((8,), X.dtype)
            return as_fit(jax.pure_callback(lambda row: scale * np.asarray(row), shape, X[0]))

        return {"outside": method}

    run(methods=calling(1))
    with pytest.raises(ValueError, match="now gives other results"):
        run(methods=calling(2))


def test_a_full_disk_loses_no_result_and_spoils_no_piece(run, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    run(2)
    saved = sorted(tmp_path.iterdir())
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.warns(RuntimeWarning, match="No space left"):
            table = run()
    assert sorted(tmp_path.iterdir()) == saved
    assert_array_equal(run().values, table.values)
    assert run.fits == 6


def test_damaged_pieces_are_run_again_and_later_formats_refused(run, tmp_path):
    table, (path, *_) = run(), sorted(tmp_path.iterdir())
    content, arrays = path.read_bytes(), dict(np.load(path, allow_pickle=False))
    place = content.index(arrays["values"].tobytes())
    for damage in content[:-40], content[:place] + b"\x01\x02" + content[place + 2 :], None:
        if damage is None:
            np.savez(path, **arrays | {"values": np.array([{}])})
        else:
            path.write_bytes(damage)
        with pytest.warns(RuntimeWarning, match="is damaged"):
            assert_array_equal(run().values, table.values)
    header = json.loads(arrays["header"].tobytes()) | {"version": 2}
    np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    with pytest.raises(ValueError, match=r"version 2.*Upgrade"):
        run()
    with pytest.raises(OSError, match="cannot be made a folder"):
        run(store=path)


ENDLESS = """
import sys, conftest
from tests.studies.test_store import KEY, SETTINGS, compare, halves
compare({"halves": halves}, SETTINGS, KEY, 2_000_000, store=sys.argv[1])
"""


@pytest.mark.slow
def test_a_killed_process_leaves_pieces_that_another_uses(run, tmp_path):
    command = [sys.executable, "-c", ENDLESS, tmp_path]
    with subprocess.Popen(command, cwd=Path(__file__).parents[2]) as process:
        try:
            while process.poll() is None and len(list(tmp_path.glob("*.npz"))) < 2:
                time.sleep(0.02)
        finally:
            process.kill()
    assert process.returncode == -9
    table = run(300)
    assert run.fits == 300
    assert_array_equal(table.values, run(300, store=None).values)
