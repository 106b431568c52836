"""The subset searches and the reference comparison, beside abess and glmnet."""

import argparse
import functools
import subprocess
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

import jaxreg
from benchmarks.problems import draw
from benchmarks.race import Outcome, Run, timed_run
from jaxreg import studies
from jaxreg.studies import _selection

_SIZES = list(range(51))


def swap() -> Outcome:
    """Sizes 0 to 50 on 100 × 1,000, for five data sets."""
    from abess.linear import LinearRegression

    def ours(X: np.ndarray, y: np.ndarray) -> jaxreg.Fit:
        return jaxreg.best_subset(X, y, search="swap", max_size=_SIZES[-1])

    def each_size(X: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
        return [LinearRegression(support_size=[size]).fit(X, y).predict(X) for size in _SIZES]

    problems = [draw(np.random.default_rng(seed), 100, 1000, 0.3, 10) for seed in range(5)]
    runs = []
    # Given all the sizes in one call, abess returns only one of them.
    for name, fit in ("jaxreg", ours), ("abess", LinearRegression(support_size=_SIZES).fit):
        each = [timed_run(name, functools.partial(fit, X, y), 9)[0] for X, y in problems]
        runs.append(each[0]._replace(seconds=np.mean([run.seconds for run in each])))
    own = np.array([ours(X, y).rss for X, y in problems])
    peer = np.array([((each_size(X, y) - y) ** 2).sum(1) for X, y in problems])
    worse = np.sum(own > peer * (1 + 1e-9))
    print(
        f"mean RSS {own.mean():.1f}, abess {peer.mean():.1f}; ours larger in {worse} of {own.size}"
    )
    return Outcome(runs[0], runs[1:])


def hits() -> None:
    """How often the exchanges, and forward selection, find the best subset."""

    def excess(rho: float, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        options = {"structure": "autoregressive", "nonzero": 10, "pattern": "spread", "snr": 1.0}
        X, y, *_ = studies.simulate(key, 100, 30, correlation=rho, **options)
        fits = jaxreg.best_subset(X, y, search="swap"), jaxreg.forward_stepwise(X, y)
        best = jaxreg.best_subset(X, y).rss
        return tuple((fit.rss / best - 1)[2:-1] for fit in fits)

    for rho in 0.0, 0.35, 0.7, 0.9:
        found = jaxreg.replicate(jax.tree_util.Partial(excess, rho), jax.random.key(0), 200)
        parts = [
            f"{name} {np.mean(e < 1e-9):.1%}, RSS {e.mean():.3%} too high, at worst {e.max():.1%}"
            for name, e in zip(("swap", "forward"), found, strict=True)
        ]
        print(f"correlation {rho}: {'; '.join(parts)}")


def criterion() -> None:
    """BIC on 1,000 × 100 independent columns, of which 50 have coefficient 1."""
    for sigma in 0.1, 1.0, 5.0:
        seconds, nodes, proven = [], [], 0
        for seed in range(5):
            rng = np.random.default_rng(seed)
            X = rng.normal(size=(1000, 100))
            y = X[:, ::2].sum(1) + sigma * rng.normal(size=1000)
            call = functools.partial(jaxreg.best_subset, X, y, criterion="bic", max_nodes=200_000)
            run, fit = timed_run("jaxreg", call, 1)
            seconds.append(run.seconds)
            nodes.append(int(fit.n_iter))
            proven += int(fit.converged)
        print(
            f"σ {sigma}: {np.round(sorted(seconds), 3)} s, {sorted(nodes)} nodes, {proven} proven"
        )


def comparison() -> Outcome:
    """The (500, 100, 5) setting. glmnet gets the first replicate of ten, and ten times its time."""
    key, grid = jax.random.key(0), _selection.grid("medium")
    methods = {name: fit for name, fit in _selection.methods("medium").items() if "lasso" in name}
    began = time.perf_counter()
    table = studies.compare(methods, grid, key, 10)
    seconds = time.perf_counter() - began
    risks = table.values[:, :, 0, 0].mean(0).round(4)
    print(f"jaxreg: {seconds:.1f} s with compilation, relative risks {risks}", flush=True)

    with tempfile.NamedTemporaryFile() as file:
        for setting in table.settings:
            X, y, coef, _ = studies.simulate(jax.random.fold_in(key, 0), **setting | {"n": 1000})
            np.concatenate([[setting["correlation"]], coef, y, np.ravel(X.T)]).tofile(file)
        file.flush()
        script = Path(__file__).parent / "peers" / "comparison.R"
        peers = []
        for variant in "relax", "refit":
            command = ["Rscript", script, file.name, str(len(table.settings)), variant]
            peer, *risks = map(float, subprocess.check_output(command, text=True).split())
            print(f"glmnet, {variant}: relative risks {risks}")
            peers.append(Run("glmnet", variant, 10 * peer))
    return Outcome(Run("jaxreg", None, seconds, seconds), peers)


ROWS = {row.__name__: row for row in (swap, comparison)}


def main() -> None:
    """The command line."""
    workloads = {work.__name__: work for work in (hits, criterion)}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.studies", description=__doc__)
    parser.add_argument("name", choices=workloads)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    workloads[parser.parse_args().name]()


if __name__ == "__main__":
    main()
