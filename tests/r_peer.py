"""Runs R with one package and nothing else, for its answers."""

import shutil
import subprocess

import numpy as np
import pytest

_BEFORE = """
if (!suppressMessages(require({package}))) quit(status = 3)
data <- as.matrix(read.csv("data.csv", header = FALSE))
"""
_AFTER = """
for (name in names(results))
  write.table(format(results[[name]], digits = 17), paste0(name, ".txt"),
              quote = FALSE, row.names = FALSE, col.names = FALSE)
"""


def run_r(folder, package, script, data):
    """The arrays in the list `results` that `script` makes from the matrix `data`."""
    if shutil.which("Rscript") is None:
        pytest.skip("needs R")
    np.savetxt(folder / "data.csv", data, delimiter=",")
    (folder / "fit.R").write_text(_BEFORE.format(package=package) + script + _AFTER)
    run = subprocess.run(["Rscript", "fit.R"], cwd=folder, capture_output=True, timeout=600)
    if run.returncode == 3:
        pytest.skip(f"needs R's {package}")
    assert run.returncode == 0, run.stderr.decode()
    return {path.stem: np.loadtxt(path) for path in folder.glob("*.txt")}
