"""Runs a million replicates of a small lasso study, and shows that memory stays constant.

Usage: python benchmarks/million.py [--replicates N]
"""

import argparse
import resource
import sys
import time

import jax
import numpy as np

import jaxreg
from jaxreg import studies

LAMS = np.geomspace(2, 0.01, 20)


def experiment(key: jax.Array) -> dict[str, jax.Array]:
    X, y, coef, _ = studies.simulate(key, 40, 8, correlation=0.5, nonzero=3, noise_variance=1.0)
    path = jaxreg.lasso(X, y, LAMS)
    return {"error": studies.squared_error(path, coef), "nonzero": path.df}


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1_000_000)
    total = parser.parse_args().replicates
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}; the first row compiles.")
    print(f"{'replicates':>10} {'seconds':>8} {'peak MB':>8} {'flagged':>8}  lowest error")
    for count in (max(total // share, 2) for share in (1000, 100, 10, 1)):
        began = time.perf_counter()
        study = studies.run(experiment, jax.random.key(0), count, x=LAMS, x_label="lam")
        seconds, best = time.perf_counter() - began, np.argmin(study.mean["error"])
        print(
            f"{count:>10,} {seconds:>8.2f} {peak_megabytes():>8.0f} {study.flagged:>8}  "
            f"{study.mean['error'][best]:.4f} ± {study.se['error'][best]:.4f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
