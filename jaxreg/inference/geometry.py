"""A least-squares fit in coordinates where its design, with the intercept, is orthonormal.

There the estimate has a spherical distribution, so every standard error is a length and every F
statistic a projection. Nothing inverts X'X, which would square its condition number. Vectors over
the terms have p + 1 entries, the intercept first, even if the model has none.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxreg.linalg import aligned_to, divide_or_zero, epsilon, matmul, plain_svd, safe_sqrt
from jaxreg.solvers.spectral.spectrum import RowSpace


class Geometry(NamedTuple):
    """The m = min(rows, p) + 1 coordinates of a fit.

    Attributes:
        axes: (m, p + 1), each coordinate as a combination of the constant and the centred columns.
        images: (m, p + 1), the coordinates of the constant and of each centred column.
        kept: (m,), whether each coordinate exists.
        position: (m,), the coordinates of the fitted values.
        variance: The classical variance of each coordinate, σ² over the sum of the weights.
        shape: (m, m), their robust covariance over `variance`; None for the identity.
        x_mean, norms: (p,), the mean and standard deviation of each column.
        space: What the data determines.
    """

    axes: Array
    images: Array
    kept: Array
    position: Array
    variance: Array
    shape: Array | None
    x_mean: Array
    norms: Array
    space: RowSpace

    def centred(self, combinations: Array) -> Array:
        """Combinations (..., p + 1) of the terms, as combinations for the centred columns."""
        return combinations - combinations[..., :1] * aligned_to(
            combinations, jnp.pad(self.x_mean, (1, 0))
        )

    def coordinates(self, combinations: Array) -> Array:
        """Vectors (..., m) whose products with `position` estimate the combinations."""
        return matmul(self.centred(combinations), self.axes.T)

    def covariance_times(self, vectors: Array) -> Array:
        """The covariance of the coordinates times each of `vectors` (..., m)."""
        return self.variance * (vectors if self.shape is None else matmul(vectors, self.shape))

    def standard_error(self, vectors: Array) -> Array:
        """The standard error of each of `vectors` times `position`."""
        # Lengths are taken out first, since in float32 their squares may be out of range.
        size = lax.stop_gradient(jnp.abs(vectors).max(-1))
        vectors = divide_or_zero(vectors, size[..., None])
        return size * safe_sqrt((vectors * self.covariance_times(vectors)).sum(-1))

    def estimable(self, combinations: Array) -> Array:
        """Whether each combination has the same value at every least-squares solution."""
        basis, identified, noise = self.space
        units = jnp.where(self.norms > 0, self.norms, jnp.abs(self.x_mean))
        factor = jnp.where(identified, 0, 1 / jnp.where(units > 0, units, 1))
        scaled = self.centred(combinations)[..., 1:] * aligned_to(combinations, factor)
        outside = jnp.linalg.norm(scaled - matmul(matmul(scaled, basis.T), basis), axis=-1)
        rounding = noise + 8 * epsilon(scaled) * jnp.linalg.norm(self.x_mean * factor)
        allowed = noise * jnp.linalg.norm(scaled, axis=-1) + rounding * jnp.abs(
            combinations[..., 0]
        )
        return outside <= allowed

    def f_statistic(self, projector: Array, difference: Array) -> tuple[Array, Array]:
        """Wald's F, and its degrees of freedom, for no `difference` (m,) within a subspace."""
        count = jnp.round(jnp.trace(projector))
        weighed = part = matmul(projector, difference)
        if self.shape is not None:
            within = matmul(matmul(projector, self.shape), projector)
            weighed = jnp.linalg.solve(
                within + jnp.eye(len(part), dtype=part.dtype) - projector, part
            )
        statistic = ratio(matmul(part, weighed), self.variance * count)
        return jnp.where(count > 0, statistic, jnp.nan), count


def orthonormalizer(vectors: Array) -> Array:
    """T such that the rows of T @ `vectors` (r, m) are an orthonormal basis of them, or zero."""
    frozen = lax.stop_gradient(vectors)
    size = divide_or_zero(1, jnp.abs(frozen).max(1))
    unit = frozen * size[:, None]
    _, values, right = plain_svd(unit.T, jnp.ones_like(size))
    rough = right * divide_or_zero(1, values)[:, None] * size[None]
    images = matmul(rough, vectors)
    return matmul(refinement(matmul(images, images.T), values > 0), rough)


def refinement(gram: Array, kept: Array) -> Array:
    """The matrix that makes a frozen basis, with this Gram matrix near I, follow the data.

    It gives the basis derivatives of every order without those of the SVD that found it.
    """
    lower = lax.linalg.cholesky(gram + jnp.diag(~kept).astype(gram.dtype))
    return solve_triangular(lower, jnp.eye(len(gram), dtype=gram.dtype), lower=True)


def ratio(effect: Array, error: Array) -> Array:
    """`effect / error`: for an exact fit, infinite or, with no effect, zero."""
    infinite = jnp.where(effect > 0, jnp.inf, -jnp.inf).astype(effect.dtype)
    return jnp.where((error == 0) & (effect != 0), infinite, divide_or_zero(effect, error))
