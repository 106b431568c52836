"""Makes a `Fit` of coefficients that a user's own estimator has found."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.core.fit import Fit, Status
from jaxreg.core.prepare import prepare_rows
from jaxreg.inputs import Data, align_to_columns, as_array, check_values, load_data
from jaxreg.runtime import missing, program
from jaxreg.shapes import Loaded, OneOrMore, Values


def fit_of(
    coef: Values,
    X: Values,
    y: Values,
    param: OneOrMore | None,
    intercept: OneOrMore | None,
    weights: Values | None,
) -> Fit:
    """See `Fit.from_coef`."""
    data, names = load_data(X, y, weights, lazy=True)
    check_values(data, names)
    model, dtype = (data.X.shape[1], *data.y.shape[1:]), data.y.dtype
    if len(getattr(coef, "shape", ())) <= len(model):
        coef = align_to_columns("coef", coef, names)
    values = as_array("coef", coef).astype(dtype)
    path = values.shape[: -len(model)]
    if values.shape[len(path) :] != model or len(path) > 1:
        raise ValueError(
            f"coef must have shape {model}, or one more axis in front for a path, but has shape "
            f"{values.shape}."
        )
    if isinstance(intercept, bool | np.bool_):
        raise TypeError("intercept is its value here, not a flag. Pass 0.0 for none, or None.")

    def loaded(name: str, value: OneOrMore, shape: tuple[int, ...]) -> Loaded:
        array = as_array(name, value).astype(dtype)
        if array.shape not in ((), shape):
            raise ValueError(f"{name} must be a scalar or have shape {shape}, not {array.shape}.")
        return array

    param = np.arange(np.prod(path)).reshape(path) if param is None else param
    given = None if intercept is None else loaded("intercept", intercept, (*path, *model[1:]))
    fit = _fit_of(values, loaded("param", param, path), given, data)
    return dataclasses.replace(fit, names=names)


@program()
def _fit_of(coef: Loaded, param: Loaded, intercept: Loaded | None, data: Data) -> Fit:
    problem, units = prepare_rows(data, intercept=True, standardize=False)
    path, outputs = coef.shape[: -data.y.ndim], data.y.shape[1:]
    models = jnp.reshape(coef, (-1, *coef.shape[len(path) :]))
    centring = units.y_mean[None] - jnp.tensordot(models, units.x_mean, (1, 0), precision="highest")
    offset = centring if intercept is None else jnp.broadcast_to(intercept, (*path, *outputs))
    bias = (offset.reshape(centring.shape) - centring).reshape(len(models), -1)
    rss = problem.n * (problem.mean_square(models) + (bias**2).sum(1))
    valid = (units.valid & jnp.isfinite(rss)).reshape(path)

    def each(value: Array | int) -> Array:
        return jnp.full(path, value, jnp.int32 if isinstance(value, int) else None)

    return Fit(
        coef=jnp.asarray(coef),
        intercept=offset.reshape((*path, *outputs)),
        param=jnp.broadcast_to(param, path),
        df=(models != 0).reshape(len(models), -1).sum(1, coef.dtype).reshape(path),
        rss=jnp.where(valid, rss.reshape(path), jnp.nan),
        status=jnp.where(valid, each(Status.SOLVED.value), Status.INVALID.value),
        n_iter=each(0),
        gap=each(missing(models)),
    )
