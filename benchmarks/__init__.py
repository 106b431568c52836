"""Timings beside peers, and long checks. Run `python -m benchmarks --help` in a clone."""
