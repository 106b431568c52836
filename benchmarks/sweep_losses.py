"""Lasso paths of other losses and of sparse X, on shapes beside those of the main table."""

import functools

import jax

from benchmarks import losses, report, sparse

_DENSE = (500, 30, 0.0), (1000, 200, 0.9), (100, 2000, 0.5)
_SPARSE = (2000, 10_000, 100_000), (50_000, 2000, 500_000)


def main() -> None:
    """Prints the table."""
    jax.config.update("jax_enable_x64", True)
    outcomes = {}
    for loss in "logistic", "poisson", "cox":
        for n, p, rho in _DENSE:
            make = functools.partial(losses.drawn, n, p, rho, loss, 1e-3 if n > p else 1e-2)
            outcomes[f"{loss}, {n:,} × {p:,}, ρ {rho}"] = losses.race(make)
    for loss in "squared", "logistic":
        for n, p, count in _SPARSE:
            outcomes[f"sparse {loss}, {n:,} × {p:,}"] = sparse.race(loss, 1000, (n, p, count))
    print(report.machine(), report.summary(outcomes), sep="\n\n")


if __name__ == "__main__":
    main()
