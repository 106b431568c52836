"""The baseline hazard of a Cox fit, and the survival curves that follow from it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.core import Fit, Table, Tabular, row_count, shares_of
from jaxreg.inputs import Data, as_array, check_finite, check_values, load_data, with_fields
from jaxreg.linalg import heaviest_row
from jaxreg.losses import (
    Cox,
    Labels,
    check_domain,
    levels_of,
    load_by_row,
    load_response,
    load_strata,
)
from jaxreg.runtime import is_concrete, map_batch, program
from jaxreg.shapes import Loaded, OneOrMore, PerRow, Values


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class BaselineHazard(Tabular):
    """What `baseline_hazard` returns. Arrays have the fit's shape in front.

    Attributes:
        time: (T,), the times at which there are events.
        log_cumulative: (..., strata, T), the log of `cumulative_hazard`, which keeps its digits
            when X = 0 is far from the data.
        fit: The Cox model or path.
        strata: The strata's labels, in order; None if there are none.
    """

    time: Array
    log_cumulative: Array
    fit: Fit
    strata: Labels | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def cumulative_hazard(self) -> Array:
        """That of a row whose linear prediction is 0: (..., T), or (..., strata, T)."""
        return jnp.exp(self.log_cumulative if self.strata else self.log_cumulative[..., 0, :])

    def survival(
        self,
        X: Values,
        times: OneOrMore | None = None,
        *,
        strata: Values | None = None,
        offset: Values | float | None = None,
    ) -> Array:
        """The chance that each row of X outlasts each time, (..., rows, times).

        `times` defaults to `time`. `strata` and `offset` are the new rows', if the fit had them.
        """
        if (strata is None) != (self.strata is None):
            raise TypeError(
                "Pass strata= for these rows exactly if the hazard was made with strata."
            )
        link = self.fit.predict(X, offset=offset)
        if link.ndim == len(self.fit.shape):
            raise ValueError("X must have shape (rows, columns). For one row, pass X[None].")
        group = np.zeros(link.shape[-1]) if strata is None else load_strata(strata, self.strata)
        if group.shape != link.shape[-1:]:
            raise ValueError(
                f"strata must have a label for each of the {link.shape[-1]} rows of X."
            )
        at = self.time if times is None else as_array("times", times).astype(link.dtype).ravel()
        check_finite("times", at)
        return _survival(self.time, self.log_cumulative, link, group.astype(np.int32), at)

    def _title(self) -> str:
        return f"Baseline hazard of {self.fit.method}, at {len(self.time)} times"

    def _table(self) -> Table:
        curves = np.exp(np.asarray(self.log_cumulative)).reshape(-1, len(self.time))
        headers = [
            " ".join([*(f"model {i}" for i in model), str(name)])
            for model in np.ndindex(self.fit.shape)
            for name in self.strata or ["cumulative_hazard"]
        ]
        return Table(["time", *headers], [np.asarray(self.time), *curves], range(len(self.time)))


def baseline_hazard(
    fit: Fit,
    X: Values,
    y: Values,
    *,
    weights: Values | None = None,
    strata: Values | None = None,
    offset: Values | None = None,
) -> BaselineHazard:
    """Breslow's estimate of the cumulative hazard, with the fit's own rule for ties.

    Args:
        fit: One model or a path, with `loss="cox"`.
        X, y, weights, strata, offset: As they were given to the method. y and `strata` decide the
            result's shape, so they cannot be traced.
    """
    if not isinstance(fit, Fit) or not isinstance(fit.loss, Cox):
        raise TypeError('fit must be a Fit that was made with loss="cox". It comes before X.')
    if not (is_concrete(y) and is_concrete(strata)):
        raise TypeError("y and strata cannot be traced, as they decide the shape. Close over them.")
    if fit.loss.stratified != (strata is not None):
        raise TypeError("Pass strata= exactly if the fit was made with strata.")
    data, names = load_data(X, load_response(fit.loss, y).y, weights, lazy=True)
    check_values(data, names)
    check_domain(fit.loss, data.y, data.weights)
    labels = None if strata is None else levels_of("strata", strata)
    groups = load_by_row({"strata": strata}, X, y).get("strata", np.zeros(len(data.y)))
    if groups.shape != (len(data.y),):
        raise ValueError(f"strata must have a label for each of the {len(data.y)} rows of X.")
    stop, event = np.asarray(data.y).T[-2:]
    time = np.unique(stop[event > 0])
    places = groups.astype(np.int32), np.searchsorted(time, stop).astype(np.int32)
    link = fit.predict(X, offset=offset).astype(data.y.dtype)
    loss = with_fields(fit.loss, {"strata": groups.astype(data.y.dtype)})
    logs = _log_cumulative(
        loss, data.y, data.weights, link, places, (len(labels or [0]), len(time))
    )
    return BaselineHazard(jnp.asarray(time), logs, fit, labels)


@program("shape")
def _log_cumulative(
    loss: Cox,
    y: Array,
    weights: PerRow | None,
    links: Array,
    places: tuple[Loaded, Loaded],
    shape: tuple[int, int],
) -> Array:
    w = shares_of(weights, len(y), y.dtype)[0]
    loss = loss.on(y, w, row_count(Data(y, y, weights)))

    def of_model(link: PerRow) -> Array:
        shifted, at_risk, dying = loss.risks(y, link, w)
        # Each event adds the reciprocal of the risk that it was drawn from.
        steps = w * y[:, -1] * jax.grad(lambda risk: loss.log_risk(risk, dying).sum())(at_risk)
        total = jnp.zeros(shape, y.dtype).at[places].add(steps, mode="drop").cumsum(1)
        logs = jnp.where(total <= 0, -jnp.inf, jnp.log(jnp.where(total <= 0, 1, total)))
        return logs - jax.lax.stop_gradient(link - shifted)[heaviest_row(w)]

    return map_batch(of_model, links.reshape(-1, len(y))).reshape(*links.shape[:-1], *shape)


@program()
def _survival(time: Array, logs: Array, link: Array, group: Array, at: Array) -> Array:
    logs = jnp.concatenate([jnp.full_like(logs[..., :1], -jnp.inf), logs], -1)
    reached = logs[..., jnp.searchsorted(time, at, side="right")]
    return jnp.exp(-jnp.exp(reached[..., group, :] + link[..., None]))
