"""Cross-validates a lasso on streamed rows that would not fit in memory, and reports the peak.

Run it with `python -m benchmarks.streaming`. The default is 10 million rows of 100 columns: 8 GB.
"""

import argparse
import resource
import sys
import time
from collections.abc import Iterator

import jax
import numpy as np

import jaxreg

OFFSET = 1e9
NOISE_VARIANCE = 1.0


def batches(coef: np.ndarray, rows: int, size: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Correlated uniform columns, which are cheap to draw. The first is offset like a timestamp."""
    rng = np.random.default_rng(0)
    for start in range(0, rows, size):
        count = min(size, rows - start)
        X = rng.random((count, len(coef)))
        X += rng.random((count, 1))
        y = X @ coef + rng.normal(scale=NOISE_VARIANCE**0.5, size=count)
        X[:, 0] += OFFSET
        yield X, y


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--columns", type=int, default=100)
    parser.add_argument("--batch", type=int, default=20_000, help="rows in each batch")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    coef = np.zeros(options.columns)
    coef[:10] = np.linspace(1, 0.1, 10)[: options.columns]

    start = time.perf_counter()
    blocks = jaxreg.compress(batches(coef, options.rows, options.batch), folds=10)
    compressed = time.perf_counter()
    cv = jaxreg.cross_validate(
        jaxreg.lasso, blocks.X, blocks.y, weights=blocks.weights, folds=blocks.folds
    )
    done = time.perf_counter()

    size = options.rows * options.columns * 8 / 1e9
    print(f"data               {options.rows:,} x {options.columns} ({size:.1f} GB)")
    print(f"compressed         {len(blocks.X):,} rows in 10 blocks")
    print(f"draw and compress  {compressed - start:.1f} s")
    print(f"cross-validate     {done - compressed:.1f} s, with compilation")
    print(f"CPU time           {time.process_time():.1f} s")
    print(f"peak memory        {peak_gigabytes():.2f} GB")
    print(f"least error        {cv.mean.min():.4f} (noise variance {NOISE_VARIANCE})")
    print(f"coefficient error  {np.abs(cv.best.coef - coef).max():.4f} at most")
    print(f"one-SE model       {np.count_nonzero(cv.one_se.coef)} columns, of which 10 are real")


if __name__ == "__main__":
    main()
