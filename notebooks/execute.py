"""Executes the notebooks, and fails if one of them does. With --save, rewrites their outputs."""

import argparse
import base64
import io
import os
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from PIL import Image

FOLDER = Path(__file__).resolve().parent
CELL_SECONDS = 1800


def reason_to_skip(path):
    data = os.environ.get("JAXREG_DATA")
    if path.stem == "prostate" and not (data and Path(data, "prostate.data").is_file()):
        return "JAXREG_DATA names no folder that holds prostate.data"
    return None


def execute(path):
    notebook = nbformat.read(path, as_version=4)
    # Any other backend would leave the pictures out.
    environment = {**os.environ, "MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    if environment.get("JAXREG_DATA"):
        environment["JAXREG_DATA"] = str(Path(environment["JAXREG_DATA"]).resolve())
    client = NotebookClient(notebook, timeout=CELL_SECONDS, record_timing=False)
    with tempfile.TemporaryDirectory() as private:
        if os.name == "posix":
            # Socket files keep the kernel off the network, which it would otherwise warn about.
            client.create_kernel_manager()
            client.km.transport, client.km.ip = "ipc", str(Path(private, "kernel"))
        return client.execute(cwd=FOLDER, env=environment)


def save(notebook, path):
    """Writes the notebook with small pictures, and without what is particular to this machine."""
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        if cell.cell_type != "code":
            continue
        # Warnings and logs name files, so they go to the terminal instead.
        for output in [output for output in cell.outputs if output.get("name") == "stderr"]:
            print(output.text, file=sys.stderr)
            cell.outputs.remove(output)
        for data in (output.get("data", {}) for output in cell.outputs):
            if "image/png" in data:
                data["image/png"] = with_palette(data["image/png"])
    nbformat.write(notebook, path)


def with_palette(encoded):
    """The same PNG in 256 colours, at about a third of the size."""
    image, buffer = Image.open(io.BytesIO(base64.b64decode(encoded))), io.BytesIO()
    image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(
        buffer, "png", optimize=True
    )
    return base64.b64encode(buffer.getvalue()).decode()


def main():
    paths = {path.stem: path for path in sorted(FOLDER.glob("*.ipynb"))}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(paths)}; by default all")
    parser.add_argument("--save", action="store_true", help="rewrite the notebooks' outputs")
    arguments = parser.parse_args()
    names = [Path(name).stem for name in arguments.names] or list(paths)
    if unknown := sorted(set(names) - set(paths)):
        parser.error(f"no notebook is named {unknown[0]}; choose from {', '.join(paths)}")

    failed = False
    for path in map(paths.get, names):
        if reason := reason_to_skip(path):
            print(f"{path.name}: skipped, because {reason}", flush=True)
            continue
        try:
            notebook = execute(path)
        except CellExecutionError as error:
            print(f"{path.name}: FAILED\n{error}", flush=True)
            failed = True
            continue
        if arguments.save:
            save(notebook, path)
        print(f"{path.name}: {'saved' if arguments.save else 'passed'}", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
