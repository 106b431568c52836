"""Simulated regression problems."""

import functools
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxreg.inputs import Argument, check_choice, check_count
from jaxreg.linalg import matmul
from jaxreg.runtime import check_gram, check_key, check_size, loops
from jaxreg.shapes import Loaded, Number, OneOrMore
from jaxreg.studies._normal import standard_normal

Structure = Literal["equal", "autoregressive"]

_ARGUMENTS = (
    Argument("coef", ends="()", shape="columns"),
    Argument("coef_variance", 0),
    Argument("snr", 0, ends="(]"),
    Argument("noise_variance", 0),
)


class Simulation(NamedTuple):
    """A data set and the truth behind it: y = X @ coef + noise.

    Attributes:
        X: (n, p).
        y: (n,).
        coef: (p,).
        noise_variance: The variance of the noise.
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
    coef_variance: Number | None = None,
    coef: Array | None = None,
    snr: Number | None = None,
    noise_variance: Number | None = None,
    dtype: DTypeLike | None = None,
) -> Simulation:
    """Draws `n` rows of `p` correlated standard Gaussian columns, and a linear response.

    One key gives the same data in float32 and float64, up to round-off. A larger `n` adds rows and
    keeps the coefficients, so the added rows can be a test set.

    Args:
        key: A JAX random key.
        n, p: The numbers of rows and columns.
        correlation: ρ. Columns j and k have correlation ρ if `structure` is `"equal"`, and
            ρ^|j − k| if it is `"autoregressive"`.
        nonzero: How many coefficients, the first ones, are drawn; the rest are 0. Default: all.
        coef_variance: The variance of the drawn coefficients, which are Gaussian. Default: 1.
        coef: (p,) fixed coefficients, in place of drawn ones.
        snr: Sets the noise so that Var(x'β) / noise_variance is this, for the β of this draw.
        noise_variance: The variance of the Gaussian noise, in place of `snr`. Default: 1.
        dtype: float32 or float64. Default: float64 if JAX's 64-bit mode is on.

    Example:
        >>> import jax, jaxreg
        >>> data = jaxreg.studies.simulate(jax.random.key(0), 40, 8, nonzero=3, snr=2.0)
        >>> data.X.shape, int((data.coef != 0).sum())
        ((40, 8), 3)
    """
    check_key(key)
    n, p = check_count("n", n), check_count("p", p)
    check_size("X", (n, p), "Draw it in batches of rows, with fixed coef and a key for each.")
    if snr is not None and noise_variance is not None:
        raise ValueError("snr and noise_variance both set the noise. Pass one of them.")
    if coef is not None and (nonzero is not None or coef_variance is not None):
        raise ValueError("coef fixes the coefficients, so leave out nonzero and coef_variance.")
    nonzero = p if nonzero is None else check_count("nonzero", nonzero, minimum=0)
    if nonzero > p:
        raise ValueError(f"nonzero must be at most p = {p}, but is {nonzero}.")
    if snr is not None and nonzero == 0:
        raise ValueError("With nonzero=0 there is no signal for snr. Pass noise_variance instead.")

    dtype = _float_type(dtype)
    correlation = _load_correlation(correlation, structure, p, dtype)
    given = zip(_ARGUMENTS, (coef, coef_variance, snr, noise_variance), strict=True)
    options = {a.name: _load(a, value, p, dtype) for a, value in given if value is not None}
    return _simulate(key, n, p, structure, correlation, np.int32(nonzero), **options)


def covariance(p: int, correlation: OneOrMore = 0.0, structure: Structure = "equal") -> Array:
    """The (p, p) covariance Σ of the columns that `simulate` draws.

    The excess prediction error of an estimate b is (b − β)'Σ(b − β).
    """
    check_gram(check_count("p", p), "Estimate the prediction error on simulated test rows.")
    correlation = jnp.asarray(_load_correlation(correlation, structure, p, _float_type(None)))
    lags = abs(jnp.arange(p)[:, None] - jnp.arange(p))
    return jnp.where(lags == 0, 1, correlation) if structure == "equal" else correlation**lags


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _simulate(
    key: Array,
    n: int,
    p: int,
    structure: Structure,
    correlation: Array,
    nonzero: Array,
    coef: Array | None = None,
    coef_variance: Number = 1.0,
    snr: Array | None = None,
    noise_variance: Number = 1.0,
) -> Simulation:
    # One draw for everything: each further one would be compiled separately.
    draws = standard_normal(key, p + n * (p + 1), correlation.dtype)
    rows = draws[p:].reshape(n, p + 1)
    if coef is None:
        coef = jnp.where(jnp.arange(p) < nonzero, jnp.sqrt(coef_variance) * draws[:p], 0)
    coef = jnp.broadcast_to(coef, (p,))
    if structure == "equal":
        X, signal = _equal(rows[:, :p], coef, correlation)
    else:
        X, signal = _autoregressive(rows[:, :p], coef, correlation)
    variance = jnp.asarray(noise_variance, X.dtype) if snr is None else signal / snr
    return Simulation(X, matmul(X, coef) + jnp.sqrt(variance) * rows[:, p], coef, variance)


def _equal(Z: Array, coef: Array, rho: Array) -> tuple[Array, Array]:
    """Z Σ^½ and β'Σβ. Σ has eigenvalue 1 + (p − 1)ρ along the ones and 1 − ρ elsewhere."""
    p = len(coef)
    own, common = jnp.sqrt(1 - rho), jnp.sqrt(1 + (p - 1) * rho)
    shared = matmul(Z, jnp.full(p, (common - own) / p))
    return own * Z + shared[:, None], (1 - rho) * (coef**2).sum() + rho * coef.sum() ** 2


def _autoregressive(Z: Array, coef: Array, rho: Array) -> tuple[Array, Array]:
    """Z L' and β'Σβ = ‖L'β‖², without forming the Cholesky factor L of Σ."""

    def step(previous: Array, innovation: Array) -> tuple[Array, Array]:
        current = rho * previous + innovation
        return current, current

    scale = jnp.where(jnp.arange(len(coef)) == 0, 1, jnp.sqrt(1 - rho**2))
    _, columns = loops.scan(step, jnp.zeros_like(Z[:, 0]), (Z * scale[None]).T)
    _, tails = loops.scan(step, jnp.zeros_like(coef[0]), coef[::-1])
    return columns.T, ((scale * tails[::-1]) ** 2).sum()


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
