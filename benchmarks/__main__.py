"""Runs the workloads beside their peers, prints the table and draws time against accuracy."""

import argparse
from pathlib import Path

from benchmarks import report
from benchmarks.race import Run, Track
from benchmarks.workloads import WORKLOADS


def main() -> None:
    """The command line."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(WORKLOADS)}")
    parser.add_argument("--peers", type=int, help="run only the first so many peers of each")
    parser.add_argument("--limit", type=float, default=90, help="seconds for each process")
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args()
    if unknown := set(options.names) - set(WORKLOADS):
        parser.error(f"unknown workloads {sorted(unknown)}; choose from {', '.join(WORKLOADS)}")

    options.out.mkdir(parents=True, exist_ok=True)
    outcomes, lines = {}, []
    for name in options.names or WORKLOADS:
        workload = WORKLOADS[name]
        data = workload.problem()
        track, measure = Track(data, options.limit), workload.measure(data)
        peers: list[Run] = list(track.race(workload.peers[: options.peers], measure))
        ours = track.run(workload.ours, workload.ours.settings[0], measure)
        outcomes[name] = report.Outcome(ours, peers, workload.floor(data), workload.target)
        lines.append(f"- **{name}**: {'; '.join(map(report.describe, [ours, *peers]))}")
        print(lines[-1], flush=True)
        # Written each time, so that an interrupted run keeps its rows.
        text = f"{report.machine()}\n\n{report.summary(outcomes)}\n"
        (options.out / "benchmarks.md").write_text("\n".join([text, *lines, ""]), encoding="utf-8")

    print(f"\n{text}")
    report.draw(outcomes, options.out / "benchmarks.png")


if __name__ == "__main__":
    main()
