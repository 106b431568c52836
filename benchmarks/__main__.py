"""Runs the workloads beside their peers, prints the table and draws time against accuracy."""

import argparse
from pathlib import Path

from benchmarks import report
from benchmarks.rows import ROWS, in_new_process
from benchmarks.workloads import WORKLOADS


def main() -> None:
    """The command line."""
    known = [*WORKLOADS, *ROWS]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(known)}")
    parser.add_argument("--peers", type=int, help="run only the first so many peers of each")
    parser.add_argument("--defaults", action="store_true", help="never tighten a peer's tolerance")
    parser.add_argument("--limit", type=float, default=90, help="seconds for each process")
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args()
    if unknown := set(options.names) - set(known):
        parser.error(f"unknown workloads {sorted(unknown)}; choose from {', '.join(known)}")

    options.out.mkdir(parents=True, exist_ok=True)
    outcomes, lines = {}, []
    for name in options.names or known:
        ours, peers, floor = outcomes[name] = (
            WORKLOADS[name].run(options.limit, options.peers, not options.defaults)
            if name in WORKLOADS
            else in_new_process(name)
        )
        runs = "; ".join(map(report.describe, [ours, *peers]))
        lines.append(f"- **{name}**: {runs}; floor {report.duration(floor)}")
        print(lines[-1], flush=True)
        # Written each time, so that an interrupted run keeps its rows.
        text = f"{report.machine()}\n\n{report.summary(outcomes)}\n"
        (options.out / "benchmarks.md").write_text("\n".join([text, *lines, ""]), encoding="utf-8")

    print(f"\n{text}")
    report.draw(outcomes, options.out / "benchmarks.png")


if __name__ == "__main__":
    main()
