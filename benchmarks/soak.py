"""Fits default paths to many hard random problems, and checks each model in NumPy.

    python -m benchmarks.soak                      # 100,000 problems, each through every method
    python -m benchmarks.soak --problems 3000 --methods lasso --solver cd
    python -m benchmarks.soak --replay 1234 --methods lasso --save failing.npz

A seed fixes a problem. The command fails if a model that is marked converged is not, if under 99.9%
of the paths are solved, or if a batch hangs.
"""

import argparse
import dataclasses
import faulthandler
import functools
import sys
import time
from collections.abc import Callable, Sequence

import jax
import numpy as np
from tqdm import tqdm

import jaxreg
from benchmarks import soak_problems as problems
from benchmarks.soak_problems import DESIGNS, Path, Problem, Shape

SHAPES = (50, 10), (20, 18), (12, 30), (12, 300)
METHODS = (
    "lasso",
    "lasso:bounded",
    "elastic_net",
    "group_lasso",
    "lar",
    "lar:lasso",
    "lar:stagewise",
)
BATCH = 50
HANG_SECONDS = 300
REQUIRED_SHARE = 0.999


@dataclasses.dataclass
class Tally:
    """One method's results. A path is solved if all its models are."""

    count: int = 0
    worst: float = 0.0
    seconds: float = 0.0
    unsolved: list[int] = dataclasses.field(default_factory=list)
    false: list[int] = dataclasses.field(default_factory=list)

    def add(self, seeds: np.ndarray, converged: np.ndarray, gaps: np.ndarray, limit: float) -> None:
        claimed = np.where(converged, np.nan_to_num(gaps, nan=np.inf), 0)
        self.count += len(seeds)
        self.worst = max(self.worst, claimed.max())
        self.unsolved += seeds[~converged.all(1)].tolist()
        self.false += seeds[claimed.max(1) > limit].tolist()

    @property
    def share(self) -> float:
        return 1 - len({*self.unsolved, *self.false}) / self.count


def limit_of(method: str, dtype: str) -> float:
    """Twice the method's tolerance, which leaves room for the round-off of the check itself."""
    if method.startswith("lar"):
        return 2 * float(np.finfo(dtype).eps) ** 0.4
    return 2 * {"float64": 1e-8, "float32": 1e-4}[dtype]


def describe(seed: int) -> tuple[str, Shape]:
    """The design and shape of a seed's problem. The seeds of one batch share a shape."""
    return list(DESIGNS)[seed % len(DESIGNS)], SHAPES[seed // BATCH % len(SHAPES)]


def batch_of(seeds: Sequence[int], dtype: str) -> Problem:
    drawn = [problems.draw(seed, *describe(seed)) for seed in seeds]
    return Problem(*(np.stack(parts).astype(dtype) for parts in zip(*drawn, strict=True)))


def fit(method: str, solver: str, problem: Problem) -> jaxreg.Fit:
    X, y, weights, l1_ratio, factor, lower, upper = problem
    name, _, variant = method.partition(":")
    if name == "lar":
        return jaxreg.lar(X, y, weights=weights, variant=variant or "lar")
    options = {
        "lasso": {},
        "lasso:bounded": {"penalty_factor": factor, "lower": lower, "upper": upper},
        "elastic_net": {"l1_ratio": l1_ratio},
        "group_lasso": {"groups": problems.groups_of(X.shape[1])},
    }
    return getattr(jaxreg, name)(X, y, weights=weights, solver=solver, **options[method])


def gaps_of(method: str, batch: Problem, fits: jaxreg.Fit) -> np.ndarray:
    """(problems, models): the relative duality gap, or for LAR the breach of its conditions."""
    batch = Problem(*(part.astype(float) for part in batch))
    path, lam = Path.of(batch, fits.coef.astype(float)), fits.param.astype(float)
    name, _, variant = method.partition(":")
    if name == "lar":
        return problems.lar_error(path, variant)
    if variant == "bounded":
        return problems.bounded_lasso_gain(path, lam, batch)
    if name == "group_lasso":
        return problems.group_lasso_gap(path, lam, problems.groups_of(batch.X.shape[2]))
    return problems.elastic_net_gap(path, lam, 1.0 if name == "lasso" else batch.l1_ratio[:, None])


@functools.cache
def compiled(method: str, solver: str, shape: Shape, dtype: str) -> Callable[[Problem], jaxreg.Fit]:
    example = batch_of([SHAPES.index(shape) * BATCH] * BATCH, dtype)
    program = jax.jit(functools.partial(jax.lax.map, functools.partial(fit, method, solver)))
    return program.lower(example).compile()


def tally_of(method: str, options: argparse.Namespace) -> Tally:
    tally = Tally()
    first, last = options.start // BATCH, -(-(options.start + options.problems) // BATCH)
    for number in tqdm(range(first, last), method, leave=False, unit="batch", disable=None):
        seeds = number * BATCH + np.arange(BATCH)
        batch = batch_of(seeds.tolist(), options.dtype)
        faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
        program = compiled(method, options.solver, batch.X.shape[1:], options.dtype)
        start = time.process_time()
        fits = jax.device_get(program(batch))
        tally.seconds += time.process_time() - start
        faulthandler.cancel_dump_traceback_later()
        tally.add(
            seeds, fits.converged, gaps_of(method, batch, fits), limit_of(method, options.dtype)
        )
    return tally


def soak(options: argparse.Namespace) -> bool:
    print(f"JAX {jax.__version__}, {jax.devices()[0].device_kind}, {options.dtype}")
    print(f"{'':14}{'paths':>9}{'solved':>10}{'false':>7}{'worst gap':>11}{'CPU s':>7}")
    passed = True
    for method in options.methods:
        tally = tally_of(method, options)
        print(
            f"{method:14}{tally.count:9,}{tally.share:10.3%}{len(tally.false):7}"
            f"{tally.worst:11.1e}{tally.seconds:7.1f}",
            flush=True,
        )
        for kind, failed in ("falsely converged", tally.false), ("unsolved", tally.unsolved):
            if failed:
                seeds = ", ".join(f"{seed} ({describe(seed)[0]})" for seed in failed[:8])
                print(f"  {len(failed)} {kind}: {seeds}", flush=True)
        passed &= not tally.false and tally.share >= REQUIRED_SHARE
    return passed


def replay(options: argparse.Namespace) -> bool:
    batch = batch_of([options.replay], options.dtype)
    problem = Problem(*(part[0] for part in batch))
    if options.save:
        np.savez(options.save, **problem._asdict())
    print(*describe(options.replay), f"largest weight {problem.weights.max():g}")
    passed = True
    for method in options.methods:
        path = jax.device_get(fit(method, options.solver, problem))
        gaps = gaps_of(method, batch, jax.tree.map(lambda leaf: leaf[None], path))[0]
        failed = np.flatnonzero(~path.converged | ~(gaps <= limit_of(method, options.dtype)))
        print(f"{method}: {len(failed)} of {len(path)} models fail")
        for i in failed[:5]:
            print(
                f"  model {i}: {jaxreg.Status(int(path.status[i])).name}, {path.n_iter[i]} steps, "
                f"param {path.param[i]:.3g}, gap {gaps[i]:.1e}, reported {path.gap[i]:.1e}"
            )
        passed &= not len(failed)
    return passed


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--problems", type=int, default=100_000, help="rounded up to whole batches")
    parser.add_argument("--start", type=int, default=0, help="the first seed")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--solver", choices=["auto", "cd", "prox"], default="auto")
    parser.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    parser.add_argument("--replay", type=int, metavar="SEED", help="fit one problem, in detail")
    parser.add_argument("--save", metavar="FILE", help="write the replayed problem to an .npz file")
    options = parser.parse_args()
    if options.problems < 1 or options.start < 0:
        parser.error("--problems must be positive and --start must not be negative")
    if options.save and options.replay is None:
        parser.error("--save needs --replay")
    jax.config.update("jax_enable_x64", options.dtype == "float64")
    return 0 if (soak if options.replay is None else replay)(options) else 1


if __name__ == "__main__":
    sys.exit(main())
