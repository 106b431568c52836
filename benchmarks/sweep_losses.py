"""Lasso paths of other losses and of sparse X, on shapes beside those of the main table."""

import functools
import sys

import jax

from benchmarks import losses, report, sparse

_DENSE = (500, 30, 0.0), (1000, 200, 0.9), (100, 2000, 0.5)
_SPARSE = (2000, 10_000, 100_000), (50_000, 2000, 500_000)


def main() -> None:
    """Prints each case whose name holds the words on the command line."""
    jax.config.update("jax_enable_x64", True)
    races = {}
    for loss in "logistic", "poisson", "cox":
        for n, p, rho in _DENSE:
            make = functools.partial(losses.drawn, n, p, rho, loss, 1e-3 if n > p else 1e-2)
            races[f"{loss}, {n:,} × {p:,}, ρ {rho}"] = functools.partial(losses.race, make)
    for loss in "squared", "logistic":
        for n, p, count in _SPARSE:
            race = functools.partial(sparse.race, loss, 1000, (n, p, count))
            races[f"sparse {loss}, {n:,} × {p:,}"] = race
    print(report.machine())
    for name, race in races.items():
        if all(word in name for word in sys.argv[1:]):
            ours, peers, _ = race()
            print(f"- {name}: {'; '.join(map(report.describe, [ours, *peers]))}", flush=True)


if __name__ == "__main__":
    main()
