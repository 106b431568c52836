"""Simulated regression problems."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterator
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxreg.inputs import Argument, check_choice, check_count
from jaxreg.linalg import matmul
from jaxreg.runtime import check_gram, check_key, check_size, missing
from jaxreg.shapes import Key, Loaded, Number, OneOrMore, Options
from jaxreg.studies import _responses
from jaxreg.studies._normal import standard_normal
from jaxreg.studies._population import (
    Correlated,
    autoregressive_form,
    discounted_sums,
    equal_form,
    innovation_scales,
)

Structure = Literal["equal", "autoregressive"]
Pattern = Literal["spread", "first", "decreasing", "decaying"]
Response = Literal["gaussian", "binary", "count", "survival"]

PATTERNS = "spread", "first", "decreasing", "decaying"
_ARGUMENTS = (
    Argument("coef", ends="()", shape="columns"),
    Argument("coef_variance", 0),
    Argument("snr", 0, ends="(]"),
    Argument("noise_variance", 0),
    Argument("censoring", 0, 1),
)
# Far from the small numbers that a caller's own `split` or `fold_in` of the same key uses.
_CENSORING_STREAM = 2**31 - 2
_STATIC = {"static": True}

_recorded: contextvars.ContextVar[list[tuple[Array, Correlated]]] = contextvars.ContextVar("draws")


class Simulation(NamedTuple):
    """A data set and the truth behind it: y = X @ coef + noise.

    Attributes:
        X: (n, p).
        y: (n,), or (n, 2) for survival: the time, and 1 for an event or 0 for censoring.
        coef: (p,).
        noise_variance: The variance of the noise; NaN unless the response is Gaussian.
    """

    X: Array
    y: Array
    coef: Array
    noise_variance: Array


def simulate(
    key: Array,
    n: int,
    p: int,
    *,
    correlation: OneOrMore = 0.0,
    structure: Structure = "equal",
    nonzero: int | None = None,
    pattern: Pattern | None = None,
    coef_variance: Number | None = None,
    coef: Array | None = None,
    snr: Number | None = None,
    noise_variance: Number | None = None,
    response: Response = "gaussian",
    censoring: Number | None = None,
    dtype: DTypeLike | None = None,
) -> Simulation:
    """Draws `n` rows of `p` correlated standard Gaussian columns, and a response to X @ coef.

    One key gives the same data in float32 and float64, up to round-off. A larger `n` adds rows and
    keeps the coefficients, so the added rows can be a test set.

    Args:
        key: A JAX random key.
        n, p: The numbers of rows and columns.
        correlation: ρ. Columns j and k have correlation ρ if `structure` is `"equal"`, and
            ρ^|j − k| if it is `"autoregressive"`.
        nonzero: How many coefficients, the first ones, are drawn; the rest are 0. Default: all.
        pattern: Fixed coefficients in place of drawn ones, with s = `nonzero`: "spread", s ones
            evenly spaced; "first", the first s are 1; "decreasing", the first s fall evenly from
            10 to 0.5; "decaying", s ones and then 1/2, 1/4, ...
        coef_variance: The variance of the drawn coefficients, which are Gaussian. Default: 1.
        coef: (p,) fixed coefficients, in place of drawn ones.
        snr: Sets the noise so that Var(x'β) / noise_variance is this, for the β of this draw.
        noise_variance: The variance of the Gaussian noise, in place of `snr`. Default: 1.
        response: How y follows from η = X @ coef: "gaussian", η plus noise; "binary", 0 or 1 with
            log odds η; "count", Poisson with mean exp(η); "survival", a time with hazard exp(η).
        censoring: The expected share of survival times that are censored, independently of X.
            Default: 0.
        dtype: float32 or float64. Default: float64 if JAX's 64-bit mode is on.

    Example:
        >>> import jax, jaxreg
        >>> data = jaxreg.studies.simulate(jax.random.key(0), 40, 8, nonzero=3, snr=2.0)
        >>> data.X.shape, int((data.coef != 0).sum())
        ((40, 8), 3)
    """
    recipe = Recipe.of(locals())
    check_key(key)
    data = recipe.draw(key)
    _recorded.get([]).append((data.X, recipe.population))
    return data


@contextlib.contextmanager
def recording() -> Iterator[list[tuple[Array, Correlated]]]:
    """Lists each X that `simulate` returns with its distribution, which a `Simulation` lacks."""
    token = _recorded.set([])
    try:
        yield _recorded.get()
    finally:
        _recorded.reset(token)


def covariance(p: int, correlation: OneOrMore = 0.0, structure: Structure = "equal") -> Array:
    """The (p, p) covariance Σ of the columns that `simulate` draws.

    The excess prediction error of an estimate b is (b − β)'Σ(b − β).
    """
    check_gram(check_count("p", p), "Estimate the prediction error on simulated test rows.")
    correlation = jnp.asarray(_load_correlation(correlation, structure, p, _float_type(None)))
    lags = abs(jnp.arange(p)[:, None] - jnp.arange(p)[None]).astype(correlation.dtype)
    return jnp.where(lags == 0, 1, correlation) if structure == "equal" else correlation**lags


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    """The checked arguments of `simulate`. A pattern has become a `coef` among the `numbers`."""

    numbers: Options
    n: int = dataclasses.field(metadata=_STATIC)
    p: int = dataclasses.field(metadata=_STATIC)
    structure: Structure = dataclasses.field(metadata=_STATIC)
    response: Response = dataclasses.field(metadata=_STATIC)

    @classmethod
    def of(cls, arguments: Options) -> "Recipe":
        n, p = check_count("n", arguments["n"]), check_count("p", arguments["p"])
        check_size("X", (n, p), "Draw it in batches of rows, with fixed coef and a key for each.")
        given = {name: value for name, value in arguments.items() if value is not None}
        _check_together(given)
        nonzero = check_count("nonzero", given.get("nonzero", p), minimum=0)
        if nonzero > p:
            raise ValueError(f"nonzero must be at most p = {p}, but is {nonzero}.")
        if "snr" in given and nonzero == 0 and given.get("pattern") != "decaying":
            raise ValueError(
                "With nonzero=0 there is no signal for snr. Pass noise_variance instead."
            )
        if "pattern" in given:
            given["coef"] = _pattern(given["pattern"], p, nonzero)

        structure, dtype = arguments["structure"], _float_type(arguments["dtype"])
        numbers = {a.name: _load(a, given[a.name], p, dtype) for a in _ARGUMENTS if a.name in given}
        numbers["correlation"] = _load_correlation(arguments["correlation"], structure, p, dtype)
        if "coef" not in given:
            numbers["nonzero"] = np.array(nonzero, np.int32)
        return cls(numbers, n, p, structure, given["response"])

    @property
    def population(self) -> Correlated:
        """The distribution of a row of X."""
        return Correlated._make([self.numbers["correlation"], np.bool_(self.structure != "equal")])

    @jax.jit
    def draw(self, key: Key) -> Simulation:
        """One data set."""
        n, p, numbers, rho = self.n, self.p, self.numbers, self.numbers["correlation"]
        # One draw for everything: each further one would be compiled separately.
        draws = standard_normal(key, p + n * (p + 1), rho.dtype)
        rows = draws[p:].reshape(n, p + 1)
        if "coef" in numbers:
            coef = jnp.broadcast_to(numbers["coef"], (p,))
        else:
            drawn = jnp.sqrt(numbers.get("coef_variance", 1.0)) * draws[:p]
            coef = jnp.where(jnp.arange(p, dtype=jnp.int32) < numbers["nonzero"], drawn, 0)
        if self.structure == "equal":
            X, signal = _equal(rows[:, :p], rho), equal_form(coef, rho)
        else:
            X, signal = _autoregressive(rows[:, :p], rho), autoregressive_form(coef, rho)
        link, normal, variance = matmul(X, coef), rows[:, p], missing(X)

        if self.response == "gaussian":
            variance = jnp.asarray(numbers.get("noise_variance", 1.0), X.dtype)
            variance = signal / numbers["snr"] if "snr" in numbers else variance
            y = link + jnp.sqrt(variance) * normal
        elif self.response == "survival":
            other = standard_normal(jax.random.fold_in(key, _CENSORING_STREAM), n, X.dtype)
            y = _responses.survival(link, normal, other, signal, numbers.get("censoring", 0.0))
        else:
            y = (_responses.binary if self.response == "binary" else _responses.count)(link, normal)
        return Simulation(X, y, coef, variance)


def _check_together(given: Options) -> None:
    """Raises for options that contradict each other."""
    response = given.get("response")
    check_choice("response", response, ("gaussian", "binary", "count", "survival"))
    if {"snr", "noise_variance"} <= given.keys():
        raise ValueError("snr and noise_variance both set the noise. Pass one of them.")
    if "coef" in given and {"nonzero", "pattern", "coef_variance"} & given.keys():
        raise ValueError(
            "coef fixes the coefficients, so leave out nonzero and coef_variance, and pattern too."
        )
    if {"pattern", "coef_variance"} <= given.keys():
        raise ValueError("pattern fixes the coefficients, so leave out coef_variance.")
    if response != "gaussian" and {"snr", "noise_variance"} & given.keys():
        raise ValueError(
            f"A {response} response has no noise term for snr or noise_variance to set. Set the "
            "strength of its signal with coef or coef_variance."
        )
    if response != "survival" and "censoring" in given:
        raise ValueError('censoring needs response="survival".')


def _pattern(name: Pattern, p: int, nonzero: int) -> np.ndarray:
    """The coefficients of Hastie, Tibshirani and Tibshirani (2020)."""
    check_choice("pattern", name, PATTERNS)
    coef = np.zeros(p)
    if name == "spread":
        # Counted from 1, halves round as they do in R.
        coef[np.linspace(1, p, nonzero).round().astype(int) - 1] = 1
    else:
        coef[:nonzero] = np.linspace(10, 0.5, nonzero) if name == "decreasing" else 1
    if name == "decaying":
        coef[nonzero:] = np.ldexp(0.5, -np.arange(p - nonzero))
    return coef


def _equal(Z: Array, rho: Array) -> Array:
    """Z Σ^½. Σ has eigenvalue 1 + (p − 1)ρ along the ones and 1 − ρ elsewhere."""
    p = Z.shape[1]
    own, common = jnp.sqrt(1 - rho), jnp.sqrt(1 + (p - 1) * rho)
    return own * Z + matmul(Z, jnp.full(p, (common - own) / p))[:, None]


def _autoregressive(Z: Array, rho: Array) -> Array:
    """Z L', without forming the Cholesky factor L of Σ."""
    return discounted_sums((Z * innovation_scales(Z.shape[1], rho)[None]).T, rho).T


def _load_correlation(value: object, structure: Structure, p: int, dtype: DTypeLike) -> Loaded:
    check_choice("structure", structure, ("equal", "autoregressive"))
    lowest = -1 / max(p - 1, 1) if structure == "equal" else -1
    return _load(Argument("correlation", lowest, 1, ends="(]"), value, p, dtype)


def _load(argument: Argument, value: object, p: int, dtype: DTypeLike) -> Loaded:
    array = argument.load(value, dtype, None, p)
    argument.check(array)
    return array


def _float_type(dtype: DTypeLike | None) -> np.dtype:
    if dtype is None:
        return jax.dtypes.canonicalize_dtype(float)
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, not {np.dtype(dtype)}.")
    if jax.dtypes.canonicalize_dtype(dtype) != np.dtype(dtype):
        raise ValueError('dtype float64 needs jax.config.update("jax_enable_x64", True).')
    return np.dtype(dtype)
