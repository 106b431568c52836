"""Runs one method on many cases through few compiled programs.

Compilation is nearly the whole cost, so shapes are fixed: a dropped row has weight 0 and a dropped
column is constant. JAXREG_THOROUGH=1 runs every combination of shape, transformation, precision
and strategy; the default runs a few that include each of them.
"""

import contextlib
import functools
import itertools
import os
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

import jaxreg
from tests.datasets import TALL, WIDE, simulate

THOROUGH = os.environ.get("JAXREG_THOROUGH") == "1"

# These compile four times faster, which is worth more here than fast code, whatever XLA_FLAGS says.
_QUICK = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    _QUICK["xla_cpu_use_fusion_emitters"] = False
quick_jit = functools.partial(jax.jit, compiler_options={} if THOROUGH else _QUICK)


# Past this width the homotopy and the likelihoods take a working set, and a support can outgrow
# every factorisation, which brings in conjugate gradients and Woodbury's preconditioner.
WIDEST = (20, 320)
# On this many columns, an eager call screens them.
LONG = (20, 1024)


class Mode(NamedTuple):
    """One way of calling a method, and so one compiled program."""

    shape: tuple = TALL
    transform: str = "eager"
    dtype: str = "float64"
    strategy: str = "cpu"
    default_path: bool = False

    def __str__(self):
        size = {TALL: "tall", WIDE: "wide", WIDEST: "widest", LONG: "long"}.get(self.shape, "small")
        return f"{size}-{self.transform}-{self.dtype}-{self.strategy}"

    @property
    def reference(self):
        """The mode whose answers this one must give."""
        eager = self.shape != LONG if THOROUGH else self.shape == TALL and not self.default_path
        return Mode(self.shape, "eager" if eager else "jit", default_path=self.default_path)

    @property
    def tolerance(self):
        """For fitted values, relative to the spread of y."""
        return 1e-6 if self.dtype == "float64" else 1e-3


if THOROUGH:
    _FACTORS = (
        (TALL, WIDE),
        ("eager", "jit", "vmap"),
        ("float64", "float32"),
        ("cpu", "accelerator"),
    )
    MODES = [Mode(*levels) for levels in itertools.product(*_FACTORS)]
    MODES += [Mode(TALL, "shard_map"), Mode(WIDE, "shard_map", strategy="accelerator")]
    PATH_MODES = [mode._replace(default_path=True) for mode in MODES if mode.transform == "eager"]
else:
    MODES = [
        Mode(TALL, "eager"),
        Mode(TALL, "vmap", "float32"),
        Mode(TALL, "shard_map", strategy="accelerator"),
        Mode(WIDE, "jit"),
    ]
    PATH_MODES = [Mode(TALL, "jit", default_path=True)]
MODES += [Mode(WIDEST, "jit"), Mode(LONG)]
PATH_MODES.append(Mode(LONG, default_path=True))


class Case(NamedTuple):
    """The arguments of one fit, as float64 NumPy arrays."""

    X: np.ndarray
    y: np.ndarray
    params: np.ndarray | None
    weights: np.ndarray

    @property
    def shares(self):
        return self.weights / self.weights.sum()

    def centred(self, values):
        """`values` less their weighted mean, and zero in rows without weight."""
        kept = self.weights > 0
        values = values - values[np.argmax(kept)]
        values[~kept] = 0
        return ((values - self.shares @ values).T * kept).T

    def size_of(self, values):
        """The weighted root mean square of (rows,) or (rows, K) values."""
        return np.sqrt(np.sum(self.shares @ values**2))

    @property
    def spread(self):
        return self.size_of(self.centred(self.y)) or 1.0

    def fitted(self, fit):
        """The centred fitted values of each model. Unlike coefficients, they are unique."""
        return np.stack([self.centred(self.X) @ coef.astype(float) for coef in fit.coef])

    def with_columns(self, columns):
        X = self.X.copy()
        for j, values in columns.items():
            X[:, j] = values
        return self._replace(X=X)


def on_grid(values):
    """Rounds to multiples of 1/256, so that the values and their sums are exact in float32."""
    return np.round(np.asarray(values) * 256) / 256


def ordinary_case(entry, shape=TALL, seed=0):
    X, y = simulate(shape, seed)
    if "outputs" in entry.traits:
        others = X[:, :2] * [1, -2] + np.random.default_rng(seed).normal(size=(len(y), 2))
        y = np.column_stack([y, others])
    params = None if entry.params is None else np.array(entry.params, float)
    return Case(on_grid(X), on_grid(y), params, np.ones(len(y)))


def call(entry, case):
    return entry.fit(case.X, case.y, case.params, weights=case.weights)


def cast(case, dtype):
    return jax.tree.map(lambda array: np.asarray(array, dtype), case)


@contextlib.contextmanager
def settings(mode):
    """Float32 runs with 64-bit mode off, as it does on an accelerator."""
    with jax.enable_x64(mode.dtype == "float64"), jaxreg.strategy(mode.strategy):
        yield


def transformed(function, transform):
    if transform == "eager":
        return function
    if transform == "jit":
        return quick_jit(function)
    if transform == "vmap":
        return quick_jit(jax.vmap(function))
    mesh, split = Mesh(jax.devices()[:2], ("batch",)), PartitionSpec("batch")
    return quick_jit(jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=split, out_specs=split))


class Runner:
    """Fits cases with one entry in one mode."""

    def __init__(self, entry, mode):
        self.entry, self.mode = entry, mode
        self.base = ordinary_case(entry, mode.shape)
        if mode.default_path:
            self.base = self.base._replace(params=None)
        self._program = transformed(functools.partial(call, entry), mode.transform)

    def has(self, trait):
        return trait in self.entry.traits

    def batch(self, cases):
        """The unchecked fits of two cases, which share a batch if the mode has one."""
        with settings(self.mode):
            cases = cast(cases, self.mode.dtype)
            if self.mode.transform in ("eager", "jit"):
                return [self.unchecked(case) for case in cases]
            fits = jax.device_get(self._program(jax.tree.map(lambda *a: np.stack(a), *cases)))
        return [jax.tree.map(lambda leaf, i=i: leaf[i], fits) for i in range(len(cases))]

    def unchecked(self, case):
        """The fit in NumPy arrays, as the method returns it."""
        if self.mode.transform not in ("eager", "jit"):
            return self.batch([case, self.base])[0]
        with settings(self.mode):
            return jax.device_get(self._program(cast(case, self.mode.dtype)))

    def __call__(self, case, unique=True):
        """The fit, as a path. Asserts that it is solved, consistent, and the same in every mode.

        `unique` is False where ties allow other models. They must then be as good.
        """
        fit = self.sound(case)
        if self.mode != self.mode.reference:
            expected = as_path(runner(self.entry, self.mode.reference).unchecked(case))
            own_grid = self.has("own_grid") and self.mode.dtype == "float32"
            if unique and own_grid and self.mode.default_path:
                same_grid = case._replace(params=fit.param.astype(float))
                expected = runner(self.entry, self.mode.reference).unchecked(same_grid)
            if self._is_blurred and unique:
                found, wanted = (self.objectives(case, each, fit.param) for each in (fit, expected))
                np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-4 * case.spread)
            if unique:
                self.assert_same(case, fit, self._aligned(case, fit, expected))
            else:
                self._assert_as_good(case, fit, expected)
        return fit

    def _aligned(self, case, fit, expected):
        """The expected fitted values, at this fit's knots if it has its own."""
        fitted = case.fitted(expected)
        if self.mode.default_path and self.has("knots"):
            wanted, known = -fit.details["lam"], -expected.details["lam"]
            return np.stack([np.interp(wanted, known, row) for row in fitted.T], 1)
        return fitted

    def sound(self, case):
        """The fit, as a path. Asserts that it is solved and consistent."""
        fit = as_path(self.unchecked(case))
        self._assert_sound(case, fit)
        return fit

    def _assert_as_good(self, case, fit, expected):
        """Ties may lead to another model, but not to a worse one."""
        penalty, tolerance = self.entry.penalty, self.mode.tolerance
        scale = np.sqrt(case.shares @ case.centred(case.X) ** 2)
        if self.has("convex") and self.has("squared"):
            # The fitted values are unique, and a gap of ε holds them to within √ε.
            errors = [
                case.size_of(e) / case.spread for e in case.fitted(fit) - case.fitted(expected)
            ]
            assert np.all(
                errors <= tolerance + np.sqrt(np.abs(fit.gap)) + np.sqrt(np.abs(expected.gap))
            )
        elif self.has("aic"):
            assert_no_move_lowers_aic(case, fit.coef[0] != 0)
        elif penalty is None:
            if self.has("backward") and not self.mode.default_path:
                expected = self._from_the_same_basis(case)
            # Between its ends, a default path takes as many steps as its ties make it.
            models = [0, -1] if self.mode.default_path else slice(None)
            found, wanted = (each.rss[models] / case.weights.sum() for each in (fit, expected))
            np.testing.assert_allclose(found, wanted, rtol=0, atol=tolerance * case.spread**2)
        elif self.has("convex"):
            found, wanted = (
                self.objectives(case, each, expected.param) for each in (fit, expected)
            )
            np.testing.assert_allclose(found, wanted, rtol=0, atol=tolerance * wanted.max())
        else:
            # Another local minimum is as right, so the slope along its own support must vanish.
            for coef, lam, fitted in zip(
                fit.coef * scale, fit.param, case.fitted(fit), strict=True
            ):
                gain = case.shares @ ((case.centred(case.y) - fitted) * fitted)
                cost = (penalty(coef * (1 + 1e-6), lam) - penalty(coef * (1 - 1e-6), lam)) / 2e-6
                assert abs(gain - cost) <= tolerance * case.spread * np.abs(coef).sum()

    @property
    def _is_blurred(self):
        return self.has("faceted") and self.mode.dtype == "float32"

    def objectives(self, case, fit, lams):
        scale = np.sqrt(case.shares @ case.centred(case.X) ** 2)
        coefs = [(coef.T * scale).T.ravel() for coef in fit.coef]
        return fit.details["loss"] + list(map(self.entry.penalty, coefs, lams))

    def _from_the_same_basis(self, case):
        """The reference fit on the columns of this mode's full model."""
        full = self.unchecked(case._replace(params=0 * case.params + case.X.shape[1]))
        kept = case._replace(X=case.X * (full.coef[0] != 0))
        assert len({np.linalg.matrix_rank(case.centred(X)) for X in (kept.X, case.X)}) == 1
        return runner(self.entry, self.mode.reference).unchecked(kept)

    def assert_same_means(self, case, fit, expected):
        """For a link that float32 does not fix: the objectives agree, and the probabilities."""
        found, wanted = (self.objectives(case, each, fit.param) for each in (fit, expected))
        np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-4 * wanted.max())
        found, wanted = (
            np.asarray(each.predict(case.X, kind="response")) for each in (fit, expected)
        )
        assert max(map(case.size_of, found - wanted)) <= self.mode.tolerance

    def assert_same(self, case, fit, fitted):
        """Asserts that `fit` has these centred fitted values on `case`."""
        errors = [case.size_of(error) / case.spread for error in case.fitted(fit) - fitted]
        flat = self.has("flat") and self.mode.default_path
        tolerance = 5e-3 if flat and self.mode.dtype == "float32" else self.mode.tolerance
        tolerance = 1e-2 if self._is_blurred else tolerance
        assert max(errors) <= tolerance, f"relative errors {np.array(errors)}"

    def _assert_sound(self, case, fit):
        assert not fit.status.any(), f"status {fit.status}, gap {fit.gap}"
        for name in "coef", "intercept", "param", "df", "rss":
            assert np.isfinite(getattr(fit, name)).all(), f"{name} is {getattr(fit, name)}"
        if self.has("convex"):
            assert (np.abs(fit.gap) <= self.mode.tolerance).all(), f"gap {fit.gap}"
        if not self.has("squared"):
            return
        residuals = case.centred(case.y) - case.fitted(fit)
        mean_squares = [case.size_of(residual) ** 2 for residual in residuals]
        tolerance = self.mode.tolerance / 10
        np.testing.assert_allclose(
            fit.rss / case.weights.sum(), mean_squares, rtol=0, atol=tolerance * case.spread**2
        )
        x_mean, y_mean = case.shares @ case.X, case.shares @ case.y
        for coef, intercept in zip(fit.coef, fit.intercept, strict=True):
            size = np.abs(x_mean) @ np.abs(coef) + np.abs(y_mean) + case.spread
            assert np.all(np.abs(intercept + x_mean @ coef - y_mean) <= tolerance * size)


def assert_no_move_lowers_aic(case, chosen):
    root, n = np.sqrt(case.weights), case.weights.sum()
    X, y = case.centred(case.X) * root[:, None], case.centred(case.y) * root

    def aic(chosen):
        coef, _, rank, _ = np.linalg.lstsq(X * chosen, y, rcond=1e-9)
        return n * np.log(np.sum((y - X * chosen @ coef) ** 2)) + 2 * rank

    assert aic(chosen) <= min(aic(chosen ^ move) for move in np.eye(len(chosen), dtype=bool)) + 1e-3


def as_path(fit):
    return fit if fit.shape else jax.tree.map(lambda leaf: leaf[None], fit)


@functools.cache
def runner(entry, mode):
    return Runner(entry, mode)
