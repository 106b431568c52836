"""Times validation from one fit, and tuning by gradient, beside what they replace.

    python -m benchmarks.tuning [names]

Each time is the median of three calls after the first, from NumPy arrays to the final fit.
"""

import argparse
import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.special import expit

import jaxreg
from benchmarks.race import Outcome, Run, timed_run


def timed(label: str, call: Callable[[], Any], runs: int = 3) -> tuple[Run, Any]:
    """`timed_run`, printed."""
    run, result = timed_run(label, call, runs)
    print(f"  {label}: {run.seconds:.3g} s (first call {run.first:.3g} s)", flush=True)
    return run, result


def columns(rng: np.random.Generator, n: int, p: int, rho: float) -> np.ndarray:
    """Gaussian, with equal correlation."""
    X = np.sqrt(1 - rho) * rng.normal(size=(n, p)) + np.sqrt(rho) * rng.normal(size=(n, 1))
    return (X - X.mean(0)) / X.std(0)


def noisy(rng: np.random.Generator, signal: np.ndarray) -> np.ndarray:
    """With a signal-to-noise ratio of 3."""
    return signal / signal.std(0) + rng.normal(size=signal.shape) / np.sqrt(3)


def banded_data(n: int, p: int, groups: int, outputs: int) -> tuple[np.ndarray, ...]:
    """Twice n rows, in which each output draws on each group with its own strength."""
    rng, labels = np.random.default_rng(0), np.arange(p) * groups // p
    X, strength = columns(rng, 2 * n, p, 0.3), rng.dirichlet(np.full(groups, 0.3), outputs).T
    return X, noisy(rng, X @ (rng.normal(size=(p, outputs)) * strength[labels])), labels


def targets() -> Outcome:
    """A λ for each of 500 outputs by leave-one-out, 20,000 × 300, 20 λ."""
    from sklearn.linear_model import RidgeCV

    rng, lams = np.random.default_rng(0), np.geomspace(1e5, 0.1, 20)
    X = columns(rng, 20_000, 300, 0.5)
    Y = noisy(rng, X @ rng.normal(size=(300, 500)))
    ours, cv = timed(
        "jaxreg", lambda: jaxreg.leave_one_out(jaxreg.ridge, X, Y, lams, per_output=True)
    )
    peer, model = timed("RidgeCV", lambda: RidgeCV(lams, alpha_per_target=True).fit(X, Y))
    same, apart = (
        np.isclose(cv.best.param, model.alpha_).sum(),
        np.abs(cv.best.coef.T - model.coef_).max(),
    )
    print(f"  the same λ for {same} outputs; coefficients within {apart:.0e}")
    return Outcome(ours, [peer])


def bands() -> Outcome:
    """A λ for each of 5 groups and 200 outputs, 2,000 × 200, five folds."""
    from himalaya.ridge import GroupRidgeCV

    X, Y, labels = banded_data(2000, 200, 5, 200)
    train, test = (X[:2000], Y[:2000]), (X[2000:], Y[2000:])
    init = {"penalty_factor": 1.0}
    ours, tuned = timed(
        "jaxreg",
        lambda: jaxreg.tune(jaxreg.ridge, *train, init, lam=1.0, groups=labels, per_output=True),
    )
    print(f"    test error {np.mean((tuned.fit.predict(test[0]) - test[1]) ** 2):.5f}")
    search = {"n_iter": 20, "alphas": np.geomspace(0.1, 1e5, 20), "progress_bar": False}
    model = GroupRidgeCV(labels, solver_params=search, fit_intercept=True, cv=5, random_state=0)
    peer, _ = timed("himalaya with 20 draws", lambda: model.fit(*train), runs=0)
    print(f"    test error {np.mean((model.predict(test[0]) - test[1]) ** 2):.5f}")
    return Outcome(ours, [peer])


def alo() -> Outcome:
    """A logistic lasso path, 2,000 × 200, from one fit and by ten folds."""
    rng = np.random.default_rng(0)
    X = columns(rng, 2000, 200, 0.5)
    signal = X[:, :20] @ rng.normal(size=20)
    given = jaxreg.lasso, X, 1.0 * (rng.random(2000) < expit(np.sqrt(3) * signal / signal.std()))
    ours, one = timed("leave_one_out", lambda: jaxreg.leave_one_out(*given, loss="logistic"))
    peer, ten = timed("cross_validate", lambda: jaxreg.cross_validate(*given, loss="logistic"))
    print(f"  best λ {one.best.param:.3g} and {ten.best.param:.3g}")
    return Outcome(ours, [peer])


ROWS = {row.__name__: row for row in (targets, bands, alo)}


def refits() -> None:
    """`leave_one_out` beside a real refit for each row, at the same n·λ."""
    rng = np.random.default_rng(0)
    for (n, p), loss in itertools.product([(200, 50), (100, 400)], ["squared", "logistic"]):
        X = columns(rng, n, p, 0.3)
        y = noisy(rng, X[:, :5] @ rng.normal(size=5))
        given, options = (jaxreg.lasso, X, y if loss == "squared" else y > 0), {"loss": loss}
        one = jaxreg.leave_one_out(*given, n_lam=30, **options)
        real = jaxreg.cross_validate(*given, one.param * n / (n - 1), folds="loo", **options)
        off, reliable = np.abs(np.asarray(one.mean / real.mean) - 1), np.asarray(one.reliable)
        regret = real.mean[one.best_index] / real.mean.min() - 1
        print(
            f"  {n} x {p}, {loss}: off by {np.median(off[reliable]):.1%} at the median and "
            f"{off[reliable].max():.1%} at most; {np.sum(~reliable)} of 30 flagged, off by up to "
            f"{off[~reliable].max(initial=0):.1%}; its choice costs {regret:.1%}"
        )


def grids() -> None:
    """`tune` beside a grid of five-fold errors, with two parameters and with five."""
    X, Y, labels = banded_data(1000, 100, 5, 1)
    X, y = X[:1000], Y[:1000, 0]
    factors = np.array(
        [[1, *rest] for rest in itertools.product(np.geomspace(1e-3, 1e3, 5), repeat=4)]
    )
    tasks = {
        "elastic net": (
            jaxreg.elastic_net,
            {"l1_ratio": np.linspace(0.1, 1, 10)},
            {"lam": 0.1, "l1_ratio": 0.5},
            {},
        ),
        "five bands": (
            jaxreg.ridge,
            {"penalty_factor": factors[:, labels]},
            {"penalty_factor": 1.0},
            {"lam": 1.0, "groups": labels},
        ),
    }
    for name, (method, over, init, options) in tasks.items():
        grid = functools.partial(jaxreg.cross_validate, method, X, y, over=over, folds=5)
        peer, cv = timed(f"{name}, grid", grid)
        ours, tuned = timed(
            f"{name}, tune", functools.partial(jaxreg.tune, method, X, y, init, **options)
        )
        ratio = peer.seconds / ours.seconds
        print(f"    {ratio:.2f}x; errors {cv.mean.min():.5f} and {tuned.loss:.5f}")


def layer() -> None:
    """64 lasso fits of 2,000 × 100 that share X, by `vmap` and as columns."""
    rng = np.random.default_rng(0)
    X = columns(rng, 2000, 100, 0.3)
    Y = noisy(rng, X[:, :10] @ rng.normal(size=(10, 64)))
    mapped = jax.jit(jax.vmap(lambda X, y: jaxreg.lasso(X, y, 0.05).coef, (None, 1)))
    joined = jax.jit(lambda X, Y: jaxreg.lasso(X, Y, 0.05).coef)
    slow, quick = (
        timed(k, functools.partial(f, X, Y), 9)[0].seconds
        for k, f in (("vmap", mapped), ("columns", joined))
    )
    print(f"  vmap takes {slow / quick:.2f} times as long")


if __name__ == "__main__":
    known = {function.__name__: function for function in (refits, grids, layer)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=", ".join(known))
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "The best lam|leave_one_out is unreliable")
    for name in parser.parse_args().names or known:
        print(f"{name}: {known[name].__doc__}")
        known[name]()
