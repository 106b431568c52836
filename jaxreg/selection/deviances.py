"""What the information criteria need of a fit whose loss is a likelihood."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.core import Fit, prepare_rows
from jaxreg.inputs import Data, with_options
from jaxreg.linalg import divide_or_zero
from jaxreg.losses import Cox, Likelihood, reading
from jaxreg.methods.penalized.solution import set_out
from jaxreg.penalties import Lasso
from jaxreg.runtime import map_batch, program
from jaxreg.shapes import Options, Scalar
from jaxreg.solvers.glm.proximal_newton import null_model


class Deviances(NamedTuple):
    """The deviance of each model and of the null one.

    Attributes:
        n: The observations: the sum of the weights, or for Cox that of the events.
        constants: How many intercepts are free.
        dispersion: 1, or Pearson's estimate from the model with the most degrees of freedom.
    """

    each: Array
    null: Scalar
    n: Scalar
    constants: Scalar
    dispersion: Scalar


@program("intercept")
def deviances(fit: Fit, data: Data, by_row: Options, intercept: bool) -> Deviances:
    """From the rows, since a user's method may report anything."""
    loss = with_options(jax.tree.map(lambda leaf: jnp.ravel(leaf)[0], fit.loss), by_row)
    assert isinstance(loss, Likelihood)
    data, intercept = reading(loss, data, None)[1], intercept and loss.has_intercept
    rows, units = prepare_rows(data, intercept, standardize=False, center_y=False)
    stated = {"fits_offset": intercept, "penalty_factor": None, "offset": by_row.get("offset")}
    setup = set_out(rows, loss=loss, penalty=Lasso(), **stated)  # type: ignore[arg-type]
    smooth, y = setup.task.smooth, setup.task.problem.y
    least = smooth.average(loss.saturated(y) + 0 * rows.w)

    def measured(prediction: Array) -> tuple[Scalar, Scalar]:
        """The deviance, and Pearson's statistic for a variance that is a power of the mean."""
        pearson = 0 * least
        if loss.has_dispersion:
            mean = loss.mean(smooth.as_given(prediction)[1])
            pearson = smooth.average((y - mean) ** 2 / mean ** getattr(loss, "power", 2))
        return 2 * rows.n * (smooth.mean_loss(prediction) - least), rows.n * pearson

    links = fit.predict(data.X, offset=0.0).astype(y.dtype).reshape(fit.status.size, len(y), -1).mT
    each, pearson = map_batch(
        measured, links.reshape(len(links), *smooth.level(smooth.no_offset).shape)
    )
    n = rows.n * (rows.w * y[:, -1]).sum() if isinstance(loss, Cox) else rows.n
    constants = int(intercept) * max(smooth.no_offset.size - 1, 1) + 0 * n
    largest = jnp.argmax(
        jnp.where(fit.converged, fit.df, -1).ravel() - divide_or_zero(each, 2 * each.max())
    )
    spare = n - constants - fit.df.ravel()[largest]
    dispersion = jnp.where(spare > 0, pearson[largest] / spare, jnp.nan)
    return Deviances(
        jnp.where(units.valid & setup.valid, each, jnp.nan).reshape(fit.shape),
        measured(smooth.level(null_model(smooth)[0].offset))[0],
        n,
        constants,
        dispersion if loss.has_dispersion else jnp.ones_like(n),
    )
