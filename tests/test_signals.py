"""Ctrl-C and SIGTERM end a real process soon, and lose no replicates."""

import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxreg
from jaxreg.methods.subsets import best_subset
from jaxreg.studies import Study

# Far above the time that stopping takes, and far below the many minutes of the work.
PATIENCE = 60

INTERRUPTED = """
import signal, sys, time
import numpy as np, jaxreg
# A shell makes its background jobs ignore Ctrl-C.
signal.signal(signal.SIGINT, signal.default_int_handler)
rng = np.random.default_rng(0)
X, y = rng.normal(size=(50, 64)).astype("f"), rng.normal(size=50).astype("f")
def long_in_folds(X, y, size, weights, nodes):
    nodes = 1 + (nodes - 1) * (weights.sum() < 46)
    return jaxreg.best_subset(X, y, size, weights=weights, max_nodes=nodes)
def solve(nodes):
    return {call}
jaxreg.ridge(X, y, 1.0)
try:
    solve(1.0)
    print("ready", flush=True)
    solve(2e9)
except KeyboardInterrupt:
    print(jaxreg.ridge(X, y, 1.0).converged, flush=True)
    for _ in range({seconds}):
        began = time.process_time()
        time.sleep(1)
        if idle := time.process_time() - began < 0.05:
            break
    print(idle)
    sys.exit(7)
"""

COMMAND = """
import sys, jax, jaxreg
from jaxreg import __main__ as command

def endless(key, replicates, **options):
    draw = lambda key: jax.random.normal(key, (30, 30)).mean()
    return jaxreg.studies.run(draw, key, replicates, **options)

command._FIGURES["3.6"] = endless
sys.exit(command.main())
"""


@pytest.fixture
def start():
    processes = []

    def start(script, *arguments):
        command = [sys.executable, "-W", "ignore", "-c", script, *map(str, arguments)]
        processes.append(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.communicate()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "output"),
    [
        ("jaxreg.best_subset(X, y, max_nodes=nodes)", ["True", "True"]),
        # A fold that is already running cannot be cancelled, but nothing waits for it.
        ("jaxreg.cross_validate(long_in_folds, X, y, nodes=nodes)", ["True", "False"]),
    ],
    ids=["search", "folds"],
)
def test_ctrl_c_ends_a_solve_and_later_calls_and_the_exit_do_not_wait(start, call, output):
    process = start(INTERRUPTED.format(call=call, seconds=40 if output[1] == "True" else 1))
    assert process.stdout.readline() == "ready\n"
    time.sleep(1)
    process.send_signal(signal.SIGINT)
    assert process.wait(PATIENCE) == 7
    assert process.stdout.read().split() == output


@pytest.mark.slow
def test_a_search_in_slices_finds_what_one_search_does(monkeypatch, capsys):
    X, y = np.split(np.random.default_rng(0).normal(size=(60, 35)), [34], axis=1)
    whole = jaxreg.best_subset(X, y[:, 0])
    monkeypatch.setattr(best_subset, "_SLICE_NODES", 0)
    monkeypatch.setattr(best_subset, "_LEAST_SLICE_NODES", 300)
    sliced = jaxreg.best_subset(X, y[:, 0], progress=True)
    assert sliced.n_iter[0] > 3000
    assert_array_equal(sliced.coef, whole.coef)
    assert "nodes" in capsys.readouterr().err


def wait_for(path):
    deadline = time.monotonic() + 3 * PATIENCE
    while not path.exists():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def listeners_on(port):
    """The addresses, in the kernel's hexadecimal, at which this machine listens on `port`."""
    tables = [table for table in map(Path, ("/proc/net/tcp", "/proc/net/tcp6")) if table.exists()]
    rows = [line.split() for table in tables for line in table.read_text().splitlines()[1:]]
    return [row[1][:-5] for row in rows if row[1].endswith(f":{port:04X}") and row[3] == "0A"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's table of sockets")
@pytest.mark.parametrize("count", [1, 2])
def test_sigterm_saves_the_checkpoint_and_exits(start, tmp_path, count):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    study = "study", "3.6", "--replicates", 10**9, "--resume", "--no-cache", "--out", tmp_path
    joining = "--coordinator", f"127.0.0.1:{port}", "--processes", 2, "--process-id"
    processes = [start(COMMAND, *study, *(*joining, i) * (count - 1)) for i in range(count)]
    wait_for(stored := tmp_path / "endless.json")
    first = Study.load(stored).replicates
    assert [address.endswith("0100007F") for address in listeners_on(port)] == [True] * (count - 1)
    time.sleep(3)
    for process in processes:
        process.terminate()
    statuses = [process.wait(PATIENCE) for process in processes]
    # One process may hear first that the other has gone.
    assert 143 in statuses
    assert all(statuses)
    assert Study.load(stored).replicates > first
