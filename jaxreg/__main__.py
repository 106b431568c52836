"""The command line: runs the ready-made studies, merges their stored parts, and checks a device."""

import argparse
import csv
import os
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax.sharding import Mesh

from jaxreg import __version__, enable_cache, plot, studies
from jaxreg.core import Table
from jaxreg.plot._comparison import size_for
from jaxreg.runtime import import_extra
from jaxreg.shapes import Keywords
from jaxreg.studies._device_check import WORK, check_device
from jaxreg.studies._files import TERMINATED, exiting_on_sigterm
from jaxreg.studies._keeping import save_keeping
from jaxreg.studies._selection import SIZES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIGURES = {"3.6": studies.figure_3_6, "3.16": studies.figure_3_16}
_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command and returns its exit status."""
    arguments = _parser().parse_args(argv)
    try:
        with exiting_on_sigterm():
            arguments.command(arguments)
    except (OSError, ValueError, jax.errors.JaxRuntimeError) as error:
        return _stopped(f"error: {error}", 1)
    except KeyboardInterrupt:
        return _stopped("interrupted", _INTERRUPTED)
    except SystemExit:
        return _stopped("terminated", TERMINATED)
    return 0


def _stopped(reason: str, status: int) -> int:
    print(f"jaxreg: {reason}", file=sys.stderr, flush=True)
    if jax.distributed.is_initialized():
        # JAX's own exit would wait minutes for the other processes, which are still at work.
        sys.stdout.flush()
        os._exit(status)
    return status


def _study(arguments: argparse.Namespace) -> None:
    run, name, options = _plan(arguments)
    mesh = _join_processes(arguments)
    writes = jax.process_index() == 0
    if writes:
        _make_folder(arguments.out)
    if not arguments.no_cache:
        _try_cache()
    began = time.perf_counter()
    with jax.enable_x64(not arguments.float32):
        key = jax.random.key(arguments.seed)
        result = run(key, **options, batch_size=arguments.batch_size, mesh=mesh)
    seconds = time.perf_counter() - began
    if writes:
        _print(repr(result))
        place = f"{jax.device_count()} x {jax.devices()[0].device_kind}"
        _print(f"Took {seconds:.1f} s, with compilation, on {place}.")
        if isinstance(result, studies.Comparison):
            _write_comparison(result, arguments.out, name)
        else:
            _write_study(result, arguments.out, name)


def _plan(
    arguments: argparse.Namespace,
) -> tuple[Callable[..., studies.Study | studies.Comparison], str, Keywords]:
    """The study, the name of its files, and its own options."""
    seed, start = f"_seed{arguments.seed}" if arguments.seed else "", arguments.start
    if arguments.study == "selection":
        if start is not None:
            raise ValueError(
                "The selection study has no --start. With --resume, it can be extended."
            )
        setting = arguments.setting or "low"
        name = f"selection_{setting}{seed}"
        store = arguments.out / name if arguments.resume else None
        options = {"replicates": arguments.replicates or 10, "setting": setting, "store": store}
        return studies.selection_study, name, options
    if arguments.setting is not None:
        raise ValueError(f"--setting belongs to the selection study, not to {arguments.study}.")
    figure = _FIGURES[arguments.study]
    name = figure.__name__ + seed + ("" if start is None else f"_from{start}")
    checkpoint = arguments.out / f"{name}.json" if arguments.resume else None
    options = {"replicates": arguments.replicates or 50, "start": start or 0}
    return figure, name, options | {"checkpoint": checkpoint}


def _try_cache() -> None:
    """The cache only saves time, so a home folder that refuses it does not stop the study."""
    try:
        enable_cache()
    except (OSError, RuntimeError) as error:
        print(f"jaxreg: compiling without a cache. {error}", file=sys.stderr)


def _merge(arguments: argparse.Namespace) -> None:
    result = studies.Study.merge(*map(studies.Study.load, arguments.files))
    _make_folder(arguments.out)
    _print(repr(result))
    for before, after in zip(result.spans, result.spans[1:], strict=False):
        if before.key == after.key:
            _print(f"Replicates {before.stop} to {after.start - 1} are in none of the files.")
    _write_study(result, arguments.out, "merged")


def _check(arguments: argparse.Namespace) -> None:
    device, dtype = jax.devices()[0], "float32" if arguments.float32 else "float64"
    _print(
        f"jaxreg {__version__} with JAX {jax.__version__} on {device.device_kind}: "
        f"{arguments.problems:,} problems in {dtype}, beside the CPU in float64."
    )
    if device.platform == "cpu":
        _print("JAX found no accelerator, so this only compares the two strategies on the CPU.")
    line, failed = "{:<12} {:<12} {:>10} {:>11} {:>10} {:>8}  {}", []
    _print(
        line.format("work", "strategy", "first call", "later call", "difference", "unsolved", "")
    )
    for row in check_device(arguments.only, arguments.problems, dtype):
        times = f"{row.first_call:.1f} s", f"{1000 * row.seconds:.1f} ms"
        verdict = f"{row.difference:.0e}", row.unsolved, "ok" if row.passed else "FAILED"
        _print(line.format(row.work, row.strategy, *times, *verdict))
        failed += [f"{row.work} ({row.strategy})"] * (not row.passed)
    if failed:
        raise ValueError(f"these differ from the CPU's, or were not solved: {', '.join(failed)}.")
    _print("Every answer agrees with the CPU's.")


def _join_processes(arguments: argparse.Namespace) -> Mesh | None:
    """The devices of every process, or None if this one runs alone."""
    address, count, index = given = arguments.coordinator, arguments.processes, arguments.process_id
    if arguments.distributed or address is not None:
        # That service takes SIGTERM for itself, and the process would run on.
        jax.config.update("jax_enable_preemption_service", False)
    if any(value is not None for value in given):
        if None in given:
            raise ValueError("Pass --coordinator, --processes and --process-id together.")
        if index >= count:
            raise ValueError(f"--process-id must be below --processes, {count}, but is {index}.")
        host, _, port = address.rpartition(":")
        if not (host and port.isdigit() and 0 < int(port) < 2**16):
            raise ValueError(f"--coordinator must be HOST:PORT, not {address!r}.")
        jax.distributed.initialize(
            address,
            count,
            index,
            cluster_detection_method="deactivate",
            coordinator_bind_address=os.environ.get("JAX_COORDINATOR_BIND_ADDRESS", address),
        )
    elif arguments.distributed:
        try:
            jax.distributed.initialize()
        except ValueError as error:
            raise ValueError(
                f"--distributed found no cluster ({error}) Start it with srun or mpirun, or pass "
                "--coordinator, --processes and --process-id."
            ) from error
    else:
        return None
    return Mesh(np.array(jax.devices()), ("devices",))


def _make_folder(folder: Path) -> None:
    """Fails before a long run rather than after it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OSError(f"--out {folder} cannot be made a folder: {error.strerror}.") from error
    if not os.access(folder, os.W_OK):
        raise OSError(f"--out {folder} is not writable.")


def _write_study(result: studies.Study, folder: Path, name: str) -> None:
    stored = folder / f"{name}.json"
    if kept := save_keeping(result, stored):
        _print(f"{stored} held replicates that this study lacks. They are kept in {kept}.")
    _write(
        result._table(), lambda figure: plot.study(result, figure.subplots()), folder, name, stored
    )


def _write_comparison(result: studies.Comparison, folder: Path, name: str) -> None:
    def draw(figure: "Figure") -> None:
        figure.set_size_inches(size_for(rows=3, columns=4))
        plot.comparison(
            result, "snr", "relative_test_error", row="correlation", column="pattern", figure=figure
        )

    proven = result.values[:, result.methods.index("best subset"), result.metrics.index("proven")]
    _print(f"{np.sum(proven == 1):,} of the {proven.size:,} chosen subsets are proven best.")
    _write(result._table(), draw, folder, name)


def _write(
    table: Table, draw: Callable[["Figure"], object], folder: Path, name: str, *written: Path
) -> None:
    """Writes the CSV file and the picture, and names them with those `written` already."""
    files = [folder / f"{name}.csv", *written]
    with files[0].open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(
            [map(_as_text, table.headers), *zip(*table.columns, strict=True)]
        )
    try:
        figure = import_extra("matplotlib.figure", extra="plot").Figure(layout="constrained")
    except ModuleNotFoundError as error:
        print(f"jaxreg: no picture was drawn. {error}", file=sys.stderr)
    else:
        draw(figure)
        files.insert(0, folder / f"{name}.png")
        figure.savefig(files[0], dpi=150)
    *others, last = map(str, files)
    _print(f"Wrote {', '.join(others)}{' and ' * bool(others)}{last}.")


def _as_text(name: str) -> str:
    """A name that a spreadsheet shows, and does not run as a formula."""
    return (
        f"'{name}"
        if name.lstrip().startswith(("=", "+", "-", "@")) or name[:1] in ("\t", "\r")
        else name
    )


def _print(text: str) -> None:
    """Prints even where the output's encoding lacks a character, as in a batch job's C locale."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding), flush=True)


def _whole(lowest: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and lowest <= int(text) < 2**31):
            raise argparse.ArgumentTypeError(
                f"must be a whole number from {lowest} to {2**31 - 1}, not {text!r}"
            )
        return int(text)

    return parse


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxreg", description="Simulation studies with jaxreg.")
    commands = parser.add_subparsers(required=True)

    study = commands.add_parser("study", help="run a ready-made study")
    study.set_defaults(command=_study)
    add = study.add_argument
    purposes = "3.6 compares subset methods, 3.16 paths, and selection subsets with the lasso"
    add("study", choices=[*_FIGURES, "selection"], help=purposes)
    add("--setting", choices=SIZES, help="the size of the selection study; default: low")
    add("--replicates", type=_whole(1), metavar="N", help="default: 50, or 10 for selection")
    add("--seed", type=_whole(0), default=0, help="default: %(default)s")
    add("--start", type=_whole(0), metavar="I", help="the first replicate, for a part of a study")
    add("--resume", action="store_true", help="save progress, and continue from what is saved")
    add("--batch-size", type=_whole(1), metavar="N", help="most replicates on a device at a time")
    add("--float32", action="store_true", help="compute in float32 rather than float64")
    add("--no-cache", action="store_true", help="do not keep compiled programs on disk")
    add = study.add_argument_group("several processes, of which the first writes").add_argument
    add("--distributed", action="store_true", help="join those started by Slurm or Open MPI")
    add("--coordinator", metavar="HOST:PORT", help="or meet at this address of process 0")
    add("--processes", type=_whole(1), metavar="N", help="how many meet there")
    add("--process-id", type=_whole(0), metavar="I", help="which this one is, from 0")

    merge = commands.add_parser("merge", help="combine stored parts of a study")
    merge.set_defaults(command=_merge)
    merge.add_argument("files", nargs="+", type=Path, metavar="FILE", help="a study's JSON file")

    check = commands.add_parser("check", help="compare this device with the CPU, and time it")
    check.set_defaults(command=_check)
    add = check.add_argument
    add("--only", nargs="+", choices=WORK, default=list(WORK), help="default: all")
    add("--problems", type=_whole(1), default=64, metavar="N", help="default: %(default)s")
    add("--float32", action="store_true", help="compute in float32 rather than float64")

    for command in (study, merge):
        where = "the folder for the PNG, CSV and JSON files; default: %(default)s"
        command.add_argument("--out", type=Path, default="results", metavar="DIR", help=where)
    return parser


if __name__ == "__main__":
    sys.exit(main())
