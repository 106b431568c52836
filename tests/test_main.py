import runpy
import sys

import jax
import numpy as np
import pandas as pd
import pytest

from jaxreg import __main__ as command_line
from jaxreg.__main__ import main
from jaxreg.studies import Study, figure_3_16

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def no_cluster(monkeypatch):
    def initialize(*args, **kwargs):
        raise ValueError("coordinator_address should be defined.")

    monkeypatch.setattr(jax.distributed, "initialize", initialize)


@pytest.fixture(autouse=True)
def cache_calls(monkeypatch):
    """The real cache would stay on for every later test."""
    calls = []
    monkeypatch.setattr(command_line, "enable_cache", lambda: calls.append("on"))
    return calls


def status_of(command):
    try:
        return main(command.split())
    except SystemExit as stop:
        return stop.code


def assert_is_figure_3_16(path, replicates):
    table = pd.read_csv(path)
    expected = figure_3_16(jax.random.key(0), replicates).to_frame()
    assert list(table.columns) == list(expected.columns)
    np.testing.assert_allclose(table, expected, rtol=1e-11)


def test_study_prints_and_writes_in_float64(tmp_path, capsys):
    with jax.enable_x64(False):
        assert status_of("study 3.16 --replicates 20 --out a/b") == 0
    printed = capsys.readouterr().out
    assert printed.startswith("Figure 3.16: 20 replicates, 0 flagged")
    assert len(printed.splitlines()) < 12
    assert (tmp_path / "a/b/figure_3_16.png").read_bytes().startswith(b"\x89PNG")
    assert_is_figure_3_16("a/b/figure_3_16.csv", 20)


def test_parts_resume_and_merge_even_without_matplotlib(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    for options in ("--start 0 --replicates 4", "--start 9 --replicates 11"):
        assert status_of(f"study 3.16 {options}") == 0
    merge = "merge results/figure_3_16_from0.json results/figure_3_16_from9.json --out all"
    assert status_of(merge) == 0
    printed = capsys.readouterr()
    assert "Replicates 4 to 8 are in none" in printed.out
    assert "[plot]" in printed.err

    assert status_of("study 3.16 --start 0 --replicates 9 --resume") == 0
    assert status_of(merge) == 0
    assert_is_figure_3_16("all/merged.csv", 20)
    assert status_of("merge all/merged.json results/figure_3_16_from9.json") == 1
    assert "9 to 19 of one key would count twice" in capsys.readouterr().err


def test_the_cache_is_on_unless_refused(cache_calls, monkeypatch, capsys):
    def unwritable():
        raise PermissionError("Other users can write there.")

    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert status_of("study 3.16 --replicates 2 --no-cache") == 0
    assert cache_calls == []
    assert status_of("study 3.16 --replicates 2") == 0
    assert cache_calls == ["on"]
    monkeypatch.setattr(command_line, "enable_cache", unwritable)
    assert status_of("study 3.16 --replicates 2") == 0
    assert "without a cache. Other users" in capsys.readouterr().err


def test_the_selection_study_finds_what_its_paper_did(tmp_path, capsys):
    assert status_of("study selection --resume") == 0
    assert "1,200 of the 1,200 chosen subsets are proven" in capsys.readouterr().out
    assert (tmp_path / "results/selection_low.png").read_bytes().startswith(b"\x89PNG")
    assert list((tmp_path / "results/selection_low").glob("*.npz"))
    table = pd.read_csv("results/selection_low.csv")
    assert (len(table), set(table["count"])) == (120 * 4 * 6, {10})
    risk = table.query("metric == 'relative_risk' and pattern == 'first'")
    low, high = risk.pivot_table("mean", "snr", "method").iloc[[0, -1]].to_dict("records")
    assert low["lasso"] < low["best subset"]
    assert max(high["best subset"], high["relaxed lasso"]) < high["lasso"]


def test_runs_as_a_module(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["jaxreg", "study", "--help"])
    monkeypatch.delitem(sys.modules, "jaxreg.__main__")
    with pytest.raises(SystemExit, match="0"):
        runpy.run_module("jaxreg", run_name="__main__")
    assert "--replicates" in capsys.readouterr().out


def test_figure_3_6_with_another_seed():
    assert status_of("study 3.6 --replicates 2 --seed 7") == 0
    study = Study.load("results/figure_3_6_seed7.json")
    assert (study.title, study.spans) == ("Figure 3.6", (("0000000000000007", 0, 2),))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("", "study,merge"),
        ("study 3.7", "3.16"),
        ("study 3.16 --setting low", "belongs to the selection study"),
        ("study selection --setting huge", "high-10"),
        ("study selection --start 5", "no --start"),
        ("study 3.16 --replicates 0", "whole number from 1"),
        ("study 3.16 --replicates 1e3", "whole number from 1"),
        ("study 3.16 --out notes.txt", "cannot be made a folder"),
        ("study 3.16 --processes 2", "together"),
        ("study 3.16 --coordinator 127.0.0.1 --processes 2 --process-id 0", "HOST:PORT"),
        ("study 3.16 --coordinator 127.0.0.1 --processes 2 --process-id 2", "below --processes"),
        ("study 3.16 --distributed", "found no cluster"),
        ("merge absent.json", "absent.json"),
        ("merge notes.txt", "not a stored study"),
    ],
)
def test_errors_are_plain_and_write_nothing(tmp_path, capsys, command, message):
    (tmp_path / "notes.txt").write_text("notes")
    assert status_of(command) in (1, 2)
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


def test_check_compares_the_strategies_and_fails_on_a_wrong_answer(capsys, monkeypatch):
    from jaxreg.runtime import on_accelerator
    from jaxreg.studies._device_check import WORK

    def faulty(X, y):
        return y + 0.1 * on_accelerator(), y[0] == y[0]

    monkeypatch.setitem(WORK, "faulty", faulty)
    assert main(["check", "--only", "ridge", "--problems", "2"]) == 0
    assert capsys.readouterr().out.count(" ok") == 2
    assert main(["check", "--only", "faulty", "--problems", "2"]) == 1
    assert "not solved: faulty (accelerator)." in capsys.readouterr().err
