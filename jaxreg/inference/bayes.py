"""Bayesian linear regression with a Gaussian prior and known noise variance.

With the prior covariance TT' and β = prior mean + Tγ, the posterior of γ is ridge's on XT.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg.core import Fit, Status, Table, Tabular, load_new_rows, prepare_rows
from jaxreg.designs import Dense, Design
from jaxreg.inputs import (
    Argument,
    Data,
    align_matrix,
    check_flag,
    check_magnitudes,
    check_values,
    explains_keywords,
    load_data,
)
from jaxreg.linalg import aligned_to, divide_or_zero, matmul, sum_over_rows
from jaxreg.losses import Squared
from jaxreg.methods.spectral.ols import check_factor_size
from jaxreg.methods.spectral.ridge_options import check_semidefinite
from jaxreg.runtime import check_gram, is_concrete, program, static_field
from jaxreg.shapes import ByColumn, Keywords, Number, Values
from jaxreg.solvers.spectral import ridge as solver
from jaxreg.solvers.spectral.normal_equations import (
    RidgeSystem,
    follow_solution,
    times,
    with_data_derivative,
)

_VARIANCES = Argument("prior_variance", 0, ends="()", shape="columns")
_COVARIANCE = Argument("prior_variance", ends="()", shape="any")
_NOISE = Argument("noise_variance", 0, ends="()")
_MEAN = Argument("prior_mean", ends="()", shape="columns")
# Above this many columns the printed table leaves out the standard deviations, which cost O(p²).
_MAX_PRINTED_SD = 2000


class Predictive(NamedTuple):
    """The Gaussian predictive distribution at each row.

    Attributes:
        mean: The predictive mean.
        sd: The standard deviation of a new observation.
        sd_of_mean: That of the regression function, without the noise.
    """

    mean: Array
    sd: Array
    sd_of_mean: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Posterior(Tabular):
    """A Gaussian posterior over the q terms: the intercept, if there is one, and the columns.

    Attributes:
        fit: The posterior mean as a model. Its `param` is the noise variance.
        mean: (q,).
        log_evidence: The log marginal likelihood of y.
    """

    fit: Fit
    mean: Array
    log_evidence: Array
    _system: RidgeSystem
    _root: Array
    _x_mean: Array
    _y_level: Array
    _intercept: bool = static_field(True)

    def __setstate__(self, state: Keywords) -> None:
        # The first release held the rows as a bare array.
        system = state["_system"]
        if not isinstance(system.problem.design, Design):
            problem = system.problem._replace(design=Dense(system.problem.design))
            state = state | {"_system": system._replace(problem=problem)}
        vars(self).update(state)

    @property
    def covariance(self) -> Array:
        """The posterior covariance, (q, q)."""
        self._check_single()
        check_gram(len(self.mean), "Use predictive, which needs none.")
        return _covariance(self)

    @property
    def sd(self) -> Array:
        """The posterior standard deviations, (q,)."""
        return jnp.sqrt(jnp.diagonal(self.covariance))

    def predictive(self, X: Values) -> Predictive:
        """The predictive distribution at the rows of X, (m, p) or (p,)."""
        self._check_single()
        rows = load_new_rows(X, self.fit.names, len(self.fit.coef))
        return _predictive(self, rows.astype(self.mean.dtype))

    def _check_single(self) -> None:
        if self.log_evidence.ndim:
            raise ValueError("This is a batch of posteriors. Call the method inside jax.vmap.")

    def _has_values(self) -> bool:
        return super()._has_values() and not self.log_evidence.ndim

    def _title(self) -> str:
        return f"Posterior: log evidence {self.log_evidence:.6g}, df={self.fit.df:.4g}"

    def _table(self) -> Table:
        self._check_single()
        names = self.fit.names or [f"x{j}" for j in range(len(self.fit.coef))]
        columns = [self.mean, self.sd] if len(names) <= _MAX_PRINTED_SD else [self.mean]
        terms = ["(intercept)", *names][-len(self.mean) :]
        return Table(["mean", "sd"][: len(columns)], list(map(np.asarray, columns)), terms)


@explains_keywords
def bayesian_regression(
    X: Values,
    y: Values,
    *,
    prior_variance: ByColumn | None,
    noise_variance: Number | str | None,
    prior_mean: ByColumn | None = 0.0,
    weights: Values | None = None,
    intercept: bool = True,
) -> Posterior:
    """The posterior for y ~ N(intercept + Xβ, noise_variance), β ~ N(prior_mean, prior_variance).

    Args:
        X: (n, p), tall or wide. It is not standardised: the prior is in the data's units.
        y: (n,).
        prior_variance: A scalar, one variance for each column, or a positive definite matrix.
        noise_variance: A positive scalar.
        prior_mean: A scalar or (p,).
        weights: (n,), the number of times each row counts.
        intercept: Whether to fit one. Its prior is flat, with density 1.

    >>> posterior = bayesian_regression([[-1], [1]], [-2, 2], prior_variance=1, noise_variance=2)
    >>> print(posterior.mean.round(6), posterior.covariance.diagonal().round(6))
    [0. 1.] [1.  0.5]
    """
    data, names = load_data(X, y, weights)
    if data.y.ndim != 1:
        raise ValueError(
            f"bayesian_regression takes one output, but y has shape {data.y.shape}. Pass one "
            "column, or map over them with jax.vmap."
        )
    check_factor_size(data)
    check_values(data, names)
    dtype, p = data.X.dtype, data.X.shape[1]
    prior_variance = align_matrix("prior_variance", prior_variance, names)
    full = not isinstance(prior_variance, dict) and np.ndim(prior_variance) > 1
    given = {
        _COVARIANCE if full else _VARIANCES: prior_variance,
        _NOISE: noise_variance,
        _MEAN: prior_mean,
    }
    loaded = [argument.load(value, dtype, names, p) for argument, value in given.items()]
    for argument, value in zip(given, loaded, strict=True):
        argument.check(value, names)
    if full:
        check_semidefinite("prior_variance", loaded[0], p)
    posterior = _posterior(data, *loaded, check_flag("intercept", intercept))
    if is_concrete(posterior.mean) and posterior.fit.status == Status.INVALID:
        check_magnitudes(data, names, intercept)
        raise ValueError("prior_variance must be positive definite, and in range once times X².")
    return dataclasses.replace(posterior, fit=dataclasses.replace(posterior.fit, names=names))


@program("intercept")
def _posterior(data: Data, prior: Array, noise: Array, centre: Array, intercept: bool) -> Posterior:
    problem, units = prepare_rows(data, intercept, standardize=False)
    n, centre = problem.n, jnp.broadcast_to(centre, problem.scale.shape)
    if prior.ndim == 2:
        root = lax.linalg.cholesky(prior)
    else:
        root = jnp.sqrt(jnp.broadcast_to(jnp.where(prior > 0, prior, jnp.nan), centre.shape))
    Z, y = times(problem.design.dense(), root), problem.residual(centre)
    diagonal = sum_over_rows(problem.w, Z**2)
    valid = units.valid & _NOISE.holds(noise) & jnp.isfinite(diagonal).all() & jnp.isfinite(y).all()
    Z, y, diagonal = (jnp.where(valid, part, 0) for part in (Z, y, diagonal))
    system = solver.ridge_system(problem._replace(design=Dense(Z), y=y, diagonal=diagonal))
    system = system._replace(proper=jnp.asarray(True))
    noise = noise * jnp.where(valid, 1, jnp.nan).astype(noise.dtype)
    lam = (noise / n).reshape(1, 1)

    gamma = solver.coefficients(system, lam)[0, 0] + 0 * noise
    coef, rss = centre + times(gamma, root.T), n * solver.mean_square(system, lam)[0, 0]
    offset = units.y_mean - matmul(units.x_mean, coef)
    deviance = (n - int(intercept)) * jnp.log(2 * jnp.pi * noise) + int(intercept) * jnp.log(n)
    deviance += rss / noise + matmul(gamma, gamma) + _log_determinant(system, lam)[0, 0]
    fit = Fit(
        coef=coef,
        intercept=offset,
        param=noise,
        df=solver.degrees_of_freedom(system, lam)[0, 0] + 0 * noise,
        rss=rss,
        status=jnp.where(valid, Status.SOLVED.value, Status.INVALID.value).astype(jnp.int32),
        n_iter=jnp.int32(0),
        gap=jnp.full((), jnp.nan, coef.dtype),
        loss=Squared.blank(),
        method="bayesian_regression",
        param_name="noise_variance",
    )
    mean = jnp.append(offset, coef) if intercept else coef
    return Posterior(fit, mean, -deviance / 2, system, root, units.x_mean, units.y_mean, intercept)


def _log_determinant(system: RidgeSystem, lam: Array) -> Array:
    """log det(I + G/λ)."""
    value = jnp.log1p(divide_or_zero(1, system.spectrum.costs)[None, None] / lam[..., None]).sum(-1)
    return with_data_derivative(value, _smooth_log_determinant, system, lam)


def _smooth_log_determinant(system: RidgeSystem, lam: Array) -> Array:
    X, w = system.problem.design.dense(), system.problem.w
    wide = len(X) < X.shape[1]
    products = matmul(X, X.T) * w[None] if wide else system.problem.as_gram().gram
    matrix = jnp.eye(len(products), dtype=X.dtype) + products / lam[0, 0]
    return jnp.linalg.slogdet(matrix)[1].reshape(1, 1)


def _spread(posterior: Posterior, combinations: Array) -> tuple[Array, Array, Array]:
    """u, v and c such that the covariance of two centred rows' means is u·v + c."""
    system, variance = posterior._system, posterior.fit.param / posterior._system.problem.n
    vectors = times(combinations, posterior._root)
    start = system.inverse_on_range(variance, vectors) + system.inverse_on_null(vectors) / variance
    solved = follow_solution(system, variance, start, vectors)
    return vectors, variance * solved, variance * int(posterior._intercept)


@program()
def _covariance(posterior: Posterior) -> Array:
    x_mean = posterior._x_mean
    combinations = jnp.concatenate([-x_mean[None], jnp.eye(len(x_mean), dtype=x_mean.dtype)])
    vectors, solved, level = _spread(posterior, combinations)
    covariance = matmul(vectors, solved.T).at[0, 0].add(level)
    terms = slice(-len(posterior.mean), None)
    return ((covariance + covariance.T) / 2)[terms, terms]


@program()
def _predictive(posterior: Posterior, rows: Array) -> Predictive:
    centred = rows - aligned_to(rows, posterior._x_mean)
    vectors, solved, level = _spread(posterior, centred)
    variance = (vectors * solved).sum(-1) + level
    mean = posterior._y_level + matmul(centred, posterior.fit.coef)
    return Predictive(mean, jnp.sqrt(variance + posterior.fit.param), jnp.sqrt(variance))
