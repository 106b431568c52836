"""Completes a model that takes each output from another point of a path."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxreg.core import Fit
from jaxreg.inputs import Data
from jaxreg.linalg import sum_over_rows
from jaxreg.losses import Binary
from jaxreg.runtime import map_batch, program
from jaxreg.selection.call import Call
from jaxreg.selection.cv.curve import CrossValidation
from jaxreg.shapes import Options, Scalar


def with_totals(
    result: CrossValidation, call: Call, data: Data, rss: Array | None = None
) -> CrossValidation:
    """With the `df` and `rss` of the two choices. `rss` (L, K) holds the path's, if it is known."""
    if not result.per_output:
        return result
    chosen = {}
    for name in "best", "one_se":
        fit, index = getattr(result, name), getattr(result, f"{name}_index")
        own = (
            None
            if rss is None
            else jnp.take_along_axis(rss.reshape(-1, len(index)), index[None], 0)
        )
        chosen[name] = _completed(call, data, fit, result.best_options, own)
    return dataclasses.replace(result, **chosen)  # type: ignore[arg-type]


def for_output(call: Call, data: Data, k: Scalar) -> tuple[Call, Data]:
    """The call and the data for one column of y."""
    offset = call.method.keywords.get("offset")
    if getattr(offset, "ndim", 0) == 2:
        method = call.method.with_keywords(offset=jnp.asarray(offset)[:, k])
        call = dataclasses.replace(call, method=method)
    return call, data._replace(y=jnp.asarray(data.y)[:, k])


@program()
def _completed(call: Call, data: Data, fit: Fit, options: Options, rss: Array | None) -> Fit:
    def df_alone(k: Scalar) -> Scalar:
        own, rows = for_output(call, data, k)
        return own.fit(rows, None, fit.param[k], **{n: v[..., k] for n, v in options.items()}).df

    if call.described and not call.described.joint:
        df = map_batch(df_alone, jnp.arange(len(fit.param))).sum()
    else:
        # Outputs that are fitted together have equal shares of their model's degrees of freedom.
        df = fit.df.mean()
    if rss is None:
        fitted = fit.predict(data.X, kind="response", offset=call.method.keywords.get("offset"))
        weights = jnp.ones(len(data.y), fitted.dtype) if data.weights is None else data.weights
        y = fit.loss.coded(data.y) if isinstance(fit.loss, Binary) else data.y
        rss = sum_over_rows(weights, (y - fitted) ** 2)
    return dataclasses.replace(fit, df=df, rss=rss.sum())
