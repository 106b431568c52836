"""Fits paths to many hard random problems, and checks each model in NumPy.

    python -m benchmarks.soak --dtype float32      # every method; the lasso gets 50,000 problems
    python -m benchmarks.soak --problems 3000 --methods lasso --solver cd
    python -m benchmarks.soak --problems 300 --eager
    python -m benchmarks.soak --replay 1234 --methods lasso --save failing.npz

A seed fixes a problem. The command fails if a model that is marked solved is not, or has a wrong
rss or df; if too few paths on the ordinary designs are solved; or if a batch hangs.
"""

import argparse
import dataclasses
import faulthandler
import functools
import math
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

import jaxreg
from benchmarks import soak_methods
from benchmarks import soak_problems as problems
from benchmarks.soak_checks import Array, Bounds, lasso_floor
from benchmarks.soak_methods import METHODS, Batch
from benchmarks.soak_problems import DESIGNS, HIDDEN_SIGNALS, Path, Problem, Shape
from jaxreg.runtime import map_batch

BATCH = 50
HANG_SECONDS = 300
# Of the default paths of these methods, on the ordinary designs in float64.
REQUIRED_SHARE = 0.999
ALWAYS_SOLVED = (
    "lasso",
    "lasso:bounded",
    "elastic_net",
    "group_lasso",
    "lar",
    "lar:lasso",
    "lar:stagewise",
)
# Twice the tolerance, which leaves room for the round-off of the check itself.
LIMITS = {"float64": 2e-8, "float32": 2e-4}
_TAKE_SOLVER = "lasso", "elastic_net", "group_lasso"


@dataclasses.dataclass
class Tally:
    """One method's results, as lists of seeds. One unsolved model makes its path unsolved."""

    seeds: list[int] = dataclasses.field(default_factory=list)
    worst: float = 0.0
    seconds: float = 0.0
    unsolved: list[int] = dataclasses.field(default_factory=list)
    false: dict[str, list[int]] = dataclasses.field(default_factory=dict)

    def share(self, hidden: bool) -> float:
        """The share solved, of the designs with a hidden signal or of the others."""
        drawn, unsolved = (
            sum((design_of(seed) in HIDDEN_SIGNALS) == hidden for seed in seeds)
            for seeds in (self.seeds, self.unsolved)
        )
        return 1 - unsolved / drawn


def design_of(seed: int) -> str:
    """One seed in four has a hidden signal."""
    if seed % 8 in (2, 3):
        return list(HIDDEN_SIGNALS)[seed % 2]
    return list(DESIGNS)[seed % len(DESIGNS)]


def shape_of(seed: int, name: str) -> Shape:
    """The seeds of one batch share a shape."""
    shapes = METHODS[name].shapes
    return shapes[seed // BATCH % len(shapes)]


def batch_of(seeds: Sequence[int], dtype: str, name: str = "lasso") -> Problem:
    drawn = [problems.draw(seed, design_of(seed), shape_of(seed, name)) for seed in seeds]
    drawn = [soak_methods.response_for(METHODS[name].loss, problem) for problem in drawn]
    return Problem(*(np.stack(parts).astype(dtype) for parts in zip(*drawn, strict=True)))


def _fit(name: str, options: dict[str, Any], item: tuple[Problem, Any]) -> jaxreg.Fit:
    return METHODS[name].fit(*item, **options)


@functools.cache
def _compiled(name: str, **options: Any) -> Callable[[tuple[Problem, Any]], jaxreg.Fit]:
    return jax.jit(functools.partial(map_batch, functools.partial(_fit, name, options)))


def fits_of(name: str, batch: Problem, solver: str = "auto", eager: bool = False) -> jaxreg.Fit:
    """Under `jit`, or one direct call at a time, which lets a method try its fallbacks."""
    grids = soak_methods.grids_for(METHODS[name], batch)
    items = batch, None if grids is None else grids.astype(batch.X.dtype)
    options = {"solver": solver} if name.partition(":")[0] in _TAKE_SOLVER else {}
    if not (eager or METHODS[name].direct):
        return jax.device_get(_compiled(name, **options)(items))
    with warnings.catch_warnings(action="ignore", category=jaxreg.ConvergenceWarning):
        each = [
            _fit(name, options, jax.tree.map(lambda a, i=i: a[i], items))
            for i in range(len(batch.X))
        ]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *each)


def gaps_of(name: str, batch: Problem, fits: jaxreg.Fit, checked: Batch | None = None) -> Array:
    """(problems, models): how far each objective is above its minimum, relatively.

    Where a model's own dual point is too rough to show it solved, one from a tight float64 solve
    is tried too. Any dual point gives a true bound, whatever found it.
    """
    grain, judge = float(np.finfo(batch.X.dtype).eps), METHODS[name].judge
    found = judge(checked or Batch.of(batch, fits, grain))
    if not isinstance(found, Bounds):
        return found
    gaps = found.objective - found.floor
    for i in np.flatnonzero((fits.converged & ~(gaps <= LIMITS[batch.X.dtype.name])).any(1)):
        one, lam = jax.tree.map(lambda part, i=i: part[i, None].astype(float), (batch, fits.param))
        if name == "lasso":
            own = Path.of(one, np.asarray(fits.coef[i, None], float), grain)
            gaps[i] = np.fmin(gaps[i], found.objective[i] - lasso_floor(own, lam)[0])
        with jax.enable_x64(True):
            witness = jax.device_get(_compiled(name, tol=1e-14)((one, lam)))
        gaps[i] = np.fmin(
            gaps[i], found.objective[i] - judge(Batch.of(one, witness, grain)).floor[0]
        )
    return gaps


def faults_of(name: str, batch: Problem, fits: jaxreg.Fit) -> tuple[Array, dict[str, Array]]:
    """The excess of each model marked solved, and for each kind of fault the models with it."""
    with np.errstate(all="ignore"):
        # A refused problem has NaN coefficients, on which the checks' factorisations would fail.
        fits = dataclasses.replace(fits, coef=np.nan_to_num(fits.coef, posinf=0, neginf=0))
        checked = Batch.of(batch, fits, float(np.finfo(batch.X.dtype).eps))
        gaps = np.nan_to_num(gaps_of(name, batch, fits, checked), nan=np.inf)
        gaps = np.where(fits.converged, gaps, 0)
        return gaps, {
            "objective": gaps > LIMITS[batch.X.dtype.name],
            "rss": fits.converged & ~(soak_methods.rss_error(METHODS[name], checked) <= 1),
            "df": fits.converged & soak_methods.df_is_wrong(name, checked),
        }


def tally_of(name: str, options: argparse.Namespace) -> Tally:
    tally, first, method = Tally(), options.start // BATCH, METHODS[name]
    count = max(math.ceil(options.problems * method.share / 100 / BATCH), len(method.shapes))
    for number in tqdm(range(first, first + count), name, leave=False, unit="batch", disable=None):
        seeds = number * BATCH + np.arange(BATCH)
        batch = batch_of(seeds.tolist(), options.dtype, name)
        faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
        start = time.process_time()
        fits = fits_of(name, batch, options.solver, options.eager)
        faulthandler.cancel_dump_traceback_later()
        gaps, faults = faults_of(name, batch, fits)
        tally.seconds += time.process_time() - start
        tally.seeds += seeds.tolist()
        tally.worst = max(tally.worst, gaps.max())
        settled = fits.converged | (fits.status == jaxreg.Status.NO_OPTIMUM)
        tally.unsolved += seeds[~settled.all(1)].tolist()
        for kind, models in faults.items():
            tally.false.setdefault(kind, []).extend(seeds[models.any(1)].tolist())
    jax.clear_caches()
    return tally


def soak(options: argparse.Namespace) -> bool:
    print(f"JAX {jax.__version__}, {jax.devices()[0].device_kind}, {options.dtype}")
    print(f"{'':18}{'paths':>9}{'ordinary':>10}{'hidden':>9}{'false':>7}{'worst':>9}{'CPU s':>7}")
    passed = True
    for name in options.methods:
        tally = tally_of(name, options)
        false = len({seed for seeds in tally.false.values() for seed in seeds})
        print(
            f"{name:18}{len(tally.seeds):9,}{tally.share(False):10.3%}{tally.share(True):9.2%}"
            f"{false:7}{tally.worst:9.1e}{tally.seconds:7.0f}",
            flush=True,
        )
        required = name in ALWAYS_SOLVED and options.dtype == "float64"
        too_few = required and tally.share(False) < REQUIRED_SHARE
        ordinary = [seed for seed in tally.unsolved if design_of(seed) in DESIGNS]
        for kind, failed in [*tally.false.items(), ("convergence", ordinary * too_few)]:
            if failed:
                seeds = ", ".join(f"{seed} ({design_of(seed)})" for seed in failed[:6])
                print(f"  {len(failed)} fail on {kind}: {seeds}", flush=True)
        passed &= not false and not too_few
    return passed


def replay(options: argparse.Namespace) -> bool:
    passed = True
    for name in options.methods:
        batch = batch_of([options.replay], options.dtype, name)
        if options.save:
            np.savez(options.save, **{key: part[0] for key, part in batch._asdict().items()})
        fits = fits_of(name, batch, options.solver, options.eager)
        gaps, faults = faults_of(name, batch, fits)
        path, false = jax.tree.map(lambda leaf: leaf[0], fits), np.any(list(faults.values()), 0)[0]
        failed = [*np.flatnonzero(false), *np.flatnonzero(~path.converged)]
        print(
            f"{name}: {len(failed)} of {len(path)} models fail on {design_of(options.replay)} "
            f"{batch.X.shape[1:]}, largest weight {batch.weights.max():g}"
        )
        for i in failed[:5]:
            kinds = [kind for kind, models in faults.items() if models[0, i]]
            print(
                f"  model {i}: {jaxreg.Status(int(path.status[i])).name}, {path.n_iter[i]} steps, "
                f"param {path.param[i]:.3g}, excess {gaps[0, i]:.1e}, reported {path.gap[i]:.1e}, "
                f"rss {path.rss[i]:.6g}, df {path.df[i]:.6g}, wrong in {kinds}"
            )
        passed &= not failed
    return passed


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--problems", type=int, default=50_000, help="for the lasso; dearer methods get fewer"
    )
    parser.add_argument("--start", type=int, default=0, help="the first seed")
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    parser.add_argument("--solver", choices=["auto", "cd", "prox"], default="auto")
    parser.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    parser.add_argument("--strategy", choices=["cpu", "accelerator"], default="cpu")
    parser.add_argument("--eager", action="store_true", help="call directly, with the fallbacks")
    parser.add_argument("--replay", type=int, metavar="SEED", help="fit one problem, in detail")
    parser.add_argument("--save", metavar="FILE", help="write the replayed problem to an .npz file")
    options = parser.parse_args()
    if options.problems < 1 or options.start < 0:
        parser.error("--problems must be positive and --start must not be negative")
    if options.save and options.replay is None:
        parser.error("--save needs --replay")
    jax.config.update("jax_enable_x64", options.dtype == "float64")
    with jaxreg.strategy(options.strategy):
        return 0 if (soak if options.replay is None else replay)(options) else 1


if __name__ == "__main__":
    sys.exit(main())
