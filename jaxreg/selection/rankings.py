"""Measures of how well predictions put rows in order.

Each gives the weight of the rows, which is 0 if they hold no pair to compare, and a function from a
stack of predictions to that weight times the measure.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.linalg import divide_or_zero, matmul
from jaxreg.runtime import in_pieces
from jaxreg.shapes import Loaded, PerRow, Scalar

Ranking = tuple[Scalar, Callable[[Array], Array]]


def auc(y: Array, weights: PerRow, strata: Loaded | None = None) -> Ranking:
    """The chance that an event has a larger prediction than a row without one. Ties count half."""
    if y.ndim > 1 and y.shape[1] > 1:
        raise ValueError('error="auc" is for two classes. Use "misclassification" or "deviance".')
    y = jnp.where((y >= 0) & (y <= 1), y, jnp.nan).ravel()
    events, others = (jnp.where(weights > 0, weights * share, 0) for share in (y, 1 - y))
    pairs = events.sum() * others.sum()

    def ordered_pairs(prediction: Array) -> Scalar:
        scores, high, low = lax.sort((prediction.ravel(), events, others), num_keys=1)
        through, differs = jnp.cumsum(low), scores[1:] != scores[:-1]
        below = lax.cummax(jnp.where(jnp.append(True, differs), through - low, 0))
        up_to = lax.cummin(jnp.where(jnp.append(differs, True), through, jnp.inf), reverse=True)
        return matmul(high, below + up_to) / 2

    weight = jnp.where(pairs == 0, 0, weights.sum())
    return (
        weight,
        lambda stack: (
            weight * divide_or_zero(jax.vmap(ordered_pairs)(lax.stop_gradient(stack)), pairs)
        ),
    )


def concordance(y: Array, weights: PerRow, strata: Loaded | None = None) -> Ranking:
    """Harrell's: the chance that an event had the higher risk than another row then at risk.

    Rows in different strata are not compared, and nor are events at one time.
    """
    if y.ndim != 2 or y.shape[1] not in (2, 3):
        raise ValueError('error="concordance" is for survival times. For two classes, use "auc".')
    stop, died = y[:, -2], y[:, -1] > 0
    groups = jnp.zeros_like(stop) if strata is None else jnp.asarray(strata)
    rows = jnp.arange(len(y), dtype=jnp.int32)

    def outlived_by(row: Scalar) -> PerRow:
        later = (stop > stop[row]) | ((stop == stop[row]) & ~died)
        present = y[:, 0] < stop[row] if y.shape[1] == 3 else True
        counts = later & present & died[row] & (groups == groups[row])
        return jnp.where(counts, weights * weights[row], 0)

    pairs = in_pieces(jax.vmap(lambda row: outlived_by(row).sum()), rows, len(y), 0).sum()

    def score(stack: Array) -> Array:
        def ordered_pairs(row: Scalar) -> Array:
            order = jnp.sign(jnp.nan_to_num(stack[:, row, None] - stack))
            return matmul((1 + order) / 2, outlived_by(row))

        each = in_pieces(jax.vmap(ordered_pairs), rows, stack.size, 0)
        return weight * divide_or_zero(each.sum(0), pairs)

    weight = jnp.where(pairs == 0, 0, weights.sum())
    return weight, score
