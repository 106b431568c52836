"""What a method does on a fixed design, over fresh draws of y = X @ coef + Gaussian noise."""

import dataclasses
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.tree_util import Partial

from jaxreg.core import Fit, load_new_rows
from jaxreg.inputs import Argument, Data, as_array, check_count
from jaxreg.linalg import matmul
from jaxreg.runtime import check_key, map_batch
from jaxreg.selection.call import Call, load_call
from jaxreg.shapes import Loaded, Number, OneOrMore, Options, Values
from jaxreg.studies._irrepresentable import irrepresentable, load_truth
from jaxreg.studies._normal import standard_normal
from jaxreg.studies._run import run
from jaxreg.studies._study import Study

_NOISE_VARIANCE = Argument("noise_variance", 0, ends="()")


class _Experiment(NamedTuple):
    """A method at one grid, and the model from which its responses are drawn."""

    call: Call
    X: Array
    coef: Array
    noise_variance: Loaded
    param: OneOrMore | None

    def noise(self, key: Array) -> Array:
        return jnp.sqrt(self.noise_variance) * standard_normal(key, len(self.X), self.X.dtype)

    def fit(self, noise: Array) -> Fit:
        y = matmul(self.X, self.coef) + noise
        return self.call.fit(Data(self.X, y, None), None, self.param)


def degrees_of_freedom(
    method: Callable[..., Fit],
    X: Values,
    coef: Array,
    param: OneOrMore | None = None,
    *,
    key: Array,
    noise_variance: Number = 1.0,
    replicates: int = 1000,
    mesh: Mesh | None = None,
    batch_size: int | None = None,
    **options: Any,
) -> Study:
    """Σ Cov(ŷᵢ, yᵢ) / σ² (ESL 3.60) by simulation, which includes the cost of any search.

    Args:
        method: Any `method(X, y, param, weights=..., **options) -> Fit`, your own included.
        X: (n, p), held fixed.
        coef: (p,), the true coefficients; 0 for pure noise.
        param: The grid. None takes the method's default path on one draw of y.
        key: A JAX random key.
        noise_variance: σ².
        replicates: How many draws. One in which a model is not solved is flagged and left out.
        mesh, batch_size: As in `replicate`.
        **options: Passed to `method`.

    Returns:
        The curves "df", and "reported" for the mean of `Fit.df`. Neither counts the intercept.
    """
    experiment, pilot = _design(method, X, coef, param, key, noise_variance, options)
    labels = "Degrees of freedom", "degrees of freedom"
    return _run(Partial(_covariances, experiment), pilot, labels, key, replicates, mesh, batch_size)


def bias_variance(
    method: Callable[..., Fit],
    X: Values,
    coef: Array,
    param: OneOrMore | None = None,
    *,
    key: Array,
    noise_variance: Number = 1.0,
    X_test: Values | None = None,
    replicates: int = 1000,
    mesh: Mesh | None = None,
    batch_size: int | None = None,
    **options: Any,
) -> Study:
    """The bias, variance, and training and test error of the predictions along a path.

    The arguments are those of `degrees_of_freedom`. `X_test` (m, p) holds the rows to predict at,
    by default those of X.

    Returns:
        The curves "squared_bias", "variance", "training_error" and "test_error", each a mean over
        rows. The last is the sum of the first two and σ². The estimate of the squared bias is
        unbiased, so it can be slightly negative.
    """
    experiment, pilot = _design(method, X, coef, param, key, noise_variance, options)
    rows = experiment.X
    if X_test is not None:
        p = rows.shape[1]
        rows = load_new_rows(X_test, experiment.call.names, p).astype(rows.dtype).reshape(-1, p)
    labels = "Bias and variance", "mean squared error"
    fn = Partial(_errors, experiment, rows)
    return _run(fn, pilot, labels, key, replicates, mesh, batch_size)


def support_recovery(
    method: Callable[..., Fit],
    X: Values,
    coef: Array,
    param: OneOrMore | None = None,
    *,
    key: Array,
    noise_variance: Number = 1.0,
    replicates: int = 1000,
    mesh: Mesh | None = None,
    batch_size: int | None = None,
    **options: Any,
) -> Study:
    """How often a method's non-zero coefficients are those of `coef`.

    The arguments are those of `degrees_of_freedom`.

    Returns:
        The curves "exact" (the right columns), "signs" (with the right signs too),
        "true_positive_rate" and "false_positive_rate"; the scalar "anywhere", for some model on
        the path being exact; and the scalar "irrepresentable", the design's value of ESL 3.81.
    """
    experiment, pilot = _design(method, X, coef, param, key, noise_variance, options)
    labels = "Support recovery", "rate"
    study = _run(Partial(_recoveries, experiment), pilot, labels, key, replicates, mesh, batch_size)
    given = experiment.call.method.keywords
    flags = {name: given[name] for name in ("intercept", "standardize") if name in given}
    value = irrepresentable(experiment.X, experiment.coef, **flags)
    return dataclasses.replace(
        study,
        mean=OrderedDict(study.mean, irrepresentable=value),
        se=OrderedDict(study.se, irrepresentable=np.zeros((), value.dtype)),
    )


def _design(
    method: Callable[..., Fit],
    X: Values,
    coef: Array,
    param: OneOrMore | None,
    key: Array,
    noise_variance: Number,
    options: Options,
) -> tuple[_Experiment, Fit]:
    """The experiment, and a first fit, which checks the options and sets the default grid."""
    check_key(key)
    if "weights" in options:
        raise TypeError(
            "A simulation takes no weights, since each row draws its own noise. Repeat rows of X."
        )
    data, names, coef = load_truth(X, coef)
    variance = _NOISE_VARIANCE.load(noise_variance, data.X.dtype, None, 0)
    _NOISE_VARIANCE.check(variance)
    call, param = load_call(method, param, options, names)
    experiment = _Experiment(call, jnp.asarray(data.X), coef, variance, param)
    pilot = experiment.fit(experiment.noise(key))
    return experiment._replace(param=shared_grid(pilot, param)), pilot


def shared_grid(pilot: Fit, param: OneOrMore | None) -> Array | None:
    """The third argument for every replicate; None if the method has none, or chooses it."""
    if len(pilot.shape) > 1:
        raise ValueError(f"method must return one model or one path, not shape {pilot.shape}.")
    if param is not None:
        return jnp.asarray(as_array("param", param), pilot.coef.dtype)
    return jax.lax.stop_gradient(pilot.param) if pilot.shape else None


def _run(
    fn: Partial,
    pilot: Fit,
    labels: tuple[str, str],
    key: Array,
    replicates: int,
    mesh: Mesh | None,
    batch_size: int | None,
) -> Study:
    x = pilot.param.reshape(-1)
    return run(
        fn,
        key,
        check_count("replicates", replicates),
        x=jnp.where(jnp.isfinite(x), x, jnp.finfo(x.dtype).max),
        title=f"{labels[0]} of {pilot.method}",
        x_label=pilot.param_name or "model",
        y_label=labels[1],
        mesh=mesh,
        batch_size=batch_size,
    )


def _flagged(fit: Fit, **curves: Array) -> OrderedDict[str, Array]:
    """NaN unless every model was solved, so that the study counts this replicate as failed."""
    solved = fit.converged.all()
    return OrderedDict(
        (name, jnp.where(solved, c.astype(fit.coef.dtype), jnp.nan)) for name, c in curves.items()
    )


def _covariances(experiment: _Experiment, key: Array) -> OrderedDict[str, Array]:
    # Opposite noises cancel the mean of ŷ, which would add variance and no signal.
    noise = experiment.noise(key)
    fits = map_batch(experiment.fit, jnp.stack([noise, -noise]))
    if experiment.call.method.keywords.get("intercept", True):
        noise -= noise.mean()
    fitted = fits.predict(experiment.X)
    df = matmul(fitted[0] - fitted[1], noise) / (2 * experiment.noise_variance)
    return _flagged(fits, df=df, reported=fits.df.mean(0))


def _errors(experiment: _Experiment, rows: Array, key: Array) -> OrderedDict[str, Array]:
    # The product of two independent errors estimates the squared bias within one replicate.
    noises = jnp.stack([experiment.noise(part) for part in jax.random.split(key)])
    fits = map_batch(experiment.fit, noises)
    truth = jnp.broadcast_to(experiment.coef, fits.coef.shape)
    mistakes = dataclasses.replace(fits, coef=fits.coef - truth)
    errors, training = mistakes.predict(rows), mistakes.predict(experiment.X)
    residuals = training - jnp.expand_dims(noises, range(1, training.ndim - 1))
    return _flagged(
        fits,
        squared_bias=(errors[0] * errors[1]).mean(-1),
        variance=((errors[0] - errors[1]) ** 2).mean(-1) / 2,
        training_error=(residuals**2).mean((0, -1)),
        test_error=(errors**2).mean((0, -1)) + experiment.noise_variance,
    )


def _recoveries(experiment: _Experiment, key: Array) -> OrderedDict[str, Array]:
    fit = experiment.fit(experiment.noise(key))
    truth = jnp.broadcast_to(experiment.coef, fit.coef.shape)
    chosen, real = fit.coef != 0, truth != 0
    exact = (chosen == real).all(-1)

    def share(of: Array, among: Array) -> Array:
        return (of & among).sum(-1) / jnp.maximum(among.sum(-1), 1)

    return _flagged(
        fit,
        exact=exact,
        signs=(jnp.sign(fit.coef) == jnp.sign(truth)).all(-1),
        true_positive_rate=1 - share(~chosen, real),
        false_positive_rate=share(chosen, ~real),
        anywhere=exact.any(),
    )
