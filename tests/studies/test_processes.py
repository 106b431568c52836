"""Two real processes, joined by jax.distributed on the loopback address."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxreg
from jaxreg.studies import Study, run, simulate

SCRIPT = """
import sys
import jax, numpy as np, pytest
import jaxreg

address, index = sys.argv[1], int(sys.argv[2])
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
jax.distributed.initialize(
    address, 2, index, cluster_detection_method="deactivate", coordinator_bind_address=address
)
mesh, key = jax.make_mesh((4,), ("devices",)), jax.random.key(0)
stored = jax.numpy.append(np.arange(10.0), np.nan)

def look_up(key, i):
    return {"stored": stored[i], "device": jax.lax.axis_index(jaxreg.runtime.batching.AXIS)}

found = jaxreg.replicate(look_up, key, 11, numbered=True, mesh=mesh)
np.testing.assert_array_equal(found["stored"], stored)
assert set(found["device"].tolist()) == {0, 1, 2, 3}

with pytest.raises(ValueError, match="different replicates"):
    jaxreg.replicate(look_up, jax.random.key(index), 11, numbered=True, mesh=mesh)

X, y, _, _ = map(np.asarray, jaxreg.studies.simulate(key, 40, 8))
alone, together = (
    jaxreg.cross_validate(jaxreg.ridge, X, y, folds=5, mesh=devices) for devices in (None, mesh)
)
np.testing.assert_allclose(together.mean, alone.mean, rtol=1e-10)

def generate(key, scale):
    X = scale * jax.random.uniform(key, (3, 2))
    return X, X[:, 0], np.ones(2), 1.0, np.eye(2)

def first_row(X, y):
    return jaxreg.Fit(X[0], *[y[0]] * 4, *[np.int32(0)] * 2, y[0])

def compare(replicates, **options):
    options |= {"generate": generate, "select": "oracle", "metrics": "relative_risk"}
    settings = {"scale": [1.0, 4.0]}
    return jaxreg.studies.compare({"row": first_row}, settings, key, replicates, **options).values

compare(3, mesh=mesh, store="../store")
np.testing.assert_allclose(compare(5, mesh=mesh, store="../store"), compare(5), rtol=1e-12)
with pytest.raises(ValueError, match="different fits"):
    compare(6 + index, mesh=mesh)
"""

# The command line with a study that is quick to compile, since each process compiles it.
COMMAND = """
import sys
import jaxreg
from jaxreg import __main__ as command

def small(key, replicates, **options):
    return jaxreg.studies.run(
        lambda key: jaxreg.studies.simulate(key, 40, 8).y, key, replicates, **options
    )

command._FIGURES["3.16"] = small
sys.exit(command.main())
"""


def run_pair(folder, arguments):
    """Runs `python *arguments(address, index)` twice, in the folders 0 and 1; returns stdout."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {
        **{name: value for name, value in os.environ.items() if "proxy" not in name.lower()},
        "JAX_PLATFORMS": "cpu",
        "PYTHONPATH": str(Path(jaxreg.__file__).parents[1]),
    }
    processes = []
    try:
        for index in "01":
            (folder / index).mkdir()
            with (folder / f"{index}.out").open("w") as out:
                command = [sys.executable, *arguments(address, index)]
                options = {"cwd": folder / index, "env": environment, "stdout": out}
                processes.append(subprocess.Popen(command, **options))
        assert [process.wait(timeout=600) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    return [(folder / f"{index}.out").read_text() for index in "01"]


@pytest.mark.slow
def test_replicate_cross_validate_and_compare_across_processes(tmp_path):
    run_pair(tmp_path, lambda address, index: ["-c", SCRIPT, address, index])


@pytest.mark.slow
def test_command_line_joins_and_only_the_first_process_writes(tmp_path):
    def arguments(address, index):
        joining = f"--coordinator {address} --processes 2 --process-id {index}"
        return ["-c", COMMAND, *f"study 3.16 --replicates 21 --resume --no-cache {joining}".split()]

    first, second = run_pair(tmp_path, arguments)
    assert "21 replicates" in first
    assert "on 2 x cpu" in first
    assert "replicates" not in second
    assert not list((tmp_path / "1").iterdir())
    found = Study.load(tmp_path / "0/results/small.json")
    alone = run(lambda key: simulate(key, 40, 8).y, jax.random.key(0), 21)
    np.testing.assert_allclose(found.to_frame(), alone.to_frame(), rtol=1e-9)
