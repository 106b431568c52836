"""The moments of X, kept apart from those of y so that a `vmap` over y alone shares them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core.moments import Moments, moments_of, origin_of, shares_of
from jaxreg.inputs import Data
from jaxreg.linalg import column_means, sum_over_rows
from jaxreg.runtime import known


class OfY(NamedTuple):
    """For each of K outputs: as in `Moments`, with `xy` (p, K) its covariances with X."""

    origin: Array
    mean: Array
    square: Array
    xy: Array


def split(moments: Moments, p: int) -> tuple[Moments, OfY]:
    """The moments of the first `p` columns, and what a squared loss needs of the rest."""
    n, origin, mean, covariance = moments
    of_y = OfY(origin[p:], mean[p:], jnp.diagonal(covariance)[p:], covariance[:p, p:])
    return Moments(n, origin[:p], mean[:p], covariance[:p, :p]), of_y


def split_moments(data: Data) -> tuple[Moments, OfY]:
    """`split` of the moments of `data`."""
    data = data._replace(y=data.y.reshape(len(data.y), -1))
    return known(_shared_if_mapped(lax.stop_gradient(data)), _in_two_passes, data)


def _in_one_pass(data: Data) -> tuple[Moments, OfY]:
    return split(moments_of(data), data.X.shape[1])


def _in_two_passes(data: Data) -> tuple[Moments, OfY]:
    of_x = moments_of(data._replace(y=data.X[:, :0]))
    shares, origin = (
        shares_of(data.weights, len(data.y), data.y.dtype)[0],
        origin_of(data.y, data.weights),
    )
    mean = column_means(shares, data.y - origin[None])
    X, y = (data.X - of_x.origin[None]) - of_x.mean[None], (data.y - origin[None]) - mean[None]
    weighted = y.T * shares[None]
    return of_x, OfY(origin, mean, (weighted * y.T).sum(1), sum_over_rows(weighted, X).T)


_shared_if_mapped = jax.custom_batching.custom_vmap(_in_one_pass)


@_shared_if_mapped.def_vmap
def _mapped(_size: int, batched: list[Data], data: Data) -> tuple[tuple[Moments, OfY], object]:
    own_x = bool(batched[0].X or batched[0].weights)
    axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, batched[0])
    function = _in_one_pass if own_x else _in_two_passes
    both = jax.vmap(function, (axes,), (0 if own_x else None, 0))(data)
    return both, (jax.tree.map(lambda _: own_x, both[0]), jax.tree.map(lambda _: True, both[1]))
