"""Ridge's held-out error from cross-products that every output and every penalty share.

Each output has its own penalty for each group, so no factorisation can serve two of them. But under
`vmap` the conjugate gradients of many outputs are products with one matrix. Each group is first
turned to its own principal axes, which leaves its penalty as it was and makes its block diagonal.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import Fit, Status, prepare_rows
from jaxreg.inputs import LAM, Data, Folds
from jaxreg.linalg import conjugate_gradients, half_digits, inverse_factor, matmul, sum_over_rows
from jaxreg.losses import Squared
from jaxreg.runtime import in_pieces, map_batch, program
from jaxreg.shapes import Flag, Loaded, Options, PerColumn, Scalar

# The squared residual of each solve. The error in the criterion is the product of two residuals.
_SHARE = 1e-10
_MAX_STEPS = 1000


class Banded(NamedTuple):
    """The mean held-out squared error of one output. All but `order` have an axis for the folds.

    Attributes:
        order: (p,), for each axis, a column of its group.
        gram, xy: X'WX and X'Wy of the training rows.
        held_gram, held_xy, held_yy: The same of the held-out rows, over all the folds' weight.
    """

    order: Array
    gram: Array
    held_gram: Array
    xy: Array
    held_xy: Array
    held_yy: Array

    def output(self, k: Scalar) -> "Banded":
        """One output, of a stack that has them on the last axis."""
        return Banded(*self[:3], *(part[..., k] for part in self[3:]))

    def prepared(self) -> "Banded":
        """The same."""
        return self

    def __call__(self, lam: Array, options: Options) -> tuple[Array, Array]:
        factor = options.get("penalty_factor", jnp.ones_like(self.gram[0, 0]))[self.order]
        value, solved = self._path(lam, factor) if jnp.ndim(lam) else self._at(lam * factor)
        # The error is a difference of cross-products.
        solved &= value >= half_digits(value) * self.held_yy.sum()
        return value, jnp.where(solved, Status.SOLVED.value, Status.MAX_ITER.value)

    def _path(self, lam: Array, factor: PerColumn) -> tuple[Array, Flag]:
        root = lax.rsqrt(factor)
        values, axes = jnp.linalg.eigh(self.gram * jnp.outer(root, root)[None])
        axes *= root[None, :, None]
        held_gram = matmul(axes.mT, matmul(self.held_gram, axes))
        scores, held_xy = _times(axes.mT, self.xy), _times(axes.mT, self.held_xy)
        coef = scores[..., None] / (jnp.maximum(values, 0)[..., None] + lam[None, None])
        terms = coef * (matmul(held_gram, coef) - 2 * held_xy[..., None])
        return self.held_yy.sum() + terms.sum((0, 1)), True

    def _at(self, penalty: PerColumn) -> tuple[Scalar, Flag]:
        fixed = lax.stop_gradient(penalty)[None]
        units = 1 / (jnp.diagonal(self.gram, 0, 1, 2) + fixed).ravel()

        def product(flat: Array) -> Array:
            vectors = flat.reshape(self.xy.shape)
            return (_times(self.gram, vectors) + fixed * vectors).ravel()

        def solve(rhs: Array) -> tuple[Array, Array, Array]:
            goal = _SHARE * matmul(rhs.ravel() ** 2, units)
            end = conjugate_gradients(
                product,
                units.__mul__,
                rhs.ravel(),
                lambda r: matmul(r**2, units) > goal,
                _MAX_STEPS,
            )
            return end.solution.reshape(rhs.shape), end.residual.reshape(rhs.shape), end.steps

        coef, residual, steps = solve(self.xy)
        slope = _times(self.held_gram, coef) - self.held_xy
        adjoint, _, more = solve(2 * slope)
        # The adjoint corrects for what the first solve left, and carries the derivative.
        moved = (adjoint * (residual - (penalty[None] - fixed) * coef)).sum()
        value = self.held_yy.sum() + (coef * (slope - self.held_xy)).sum() + moved
        return value, jnp.maximum(steps, more) < _MAX_STEPS


@program("flags")
def banded(flags: tuple[bool, bool], data: Data, held: Folds | Data, group_of: Loaded) -> Banded:
    """For every output, on these folds or this validation set."""
    same = group_of[None] == group_of[:, None]

    def products(training: Data, scored: Data) -> tuple[Array, ...]:
        problem, units = prepare_rows(training, *flags)
        gram, xy = problem.n * problem.design.gram(problem.w), problem.n * problem.xy
        # The shifts keep the groups' eigenvalues apart, so that no axis mixes two groups.
        blocks = jnp.where(same, gram, 0) / jnp.maximum(jnp.trace(gram), 1e-30)
        axes = jnp.linalg.eigh(blocks + jnp.diag(2 * group_of.astype(gram.dtype)))[1]
        X = (scored.X - units.x_mean[None]) * jnp.where(units.varies, 1 / units.scale, 0)[None]
        X, y, w = matmul(X, axes), scored.y - units.y_mean[None], jnp.asarray(scored.weights)
        poison = jnp.where(units.valid, 0, jnp.nan)
        held_out = (
            matmul(X.T * w[None], X),
            matmul(X.T * w[None], y),
            sum_over_rows(w, y**2) + poison,
        )
        return matmul(axes.T, matmul(gram, axes)), matmul(axes.T, xy), *held_out, w.sum()

    def of_fold(fold: Folds) -> tuple[Array, ...]:
        rows = fold.rows.ravel()
        weights = jnp.where(rows < 0, 0, 1 if data.weights is None else data.weights[rows])
        scored = Data(data.X[rows], data.y[rows], weights.astype(data.y.dtype))
        return products(data._replace(weights=fold.training_weights(data)), scored)

    if isinstance(held, Folds):
        gram, xy, *held_out, weight = map_batch(of_fold, held)
    else:
        gram, xy, *held_out, weight = (part[None] for part in products(data, held))
    held_gram, held_xy, held_yy = (part / weight.sum() for part in held_out)
    return Banded(jnp.argsort(group_of), gram, held_gram, xy, held_xy, held_yy)


@program("flags")
def banded_fits(flags: tuple[bool, bool], data: Data, lam: Array, factor: Array) -> Fit:
    """A ridge fit for each output, stacked, given `lam` (K,) and the factors (K, p).

    One whose cross-products have lost half their digits is not `SOLVED`.
    """
    problem, units = prepare_rows(data, *flags)
    gram = problem.design.gram(problem.w)

    def solve(given: tuple[PerColumn, PerColumn]) -> tuple[PerColumn, Scalar, Flag]:
        penalty, xy = given
        inverse = inverse_factor(gram + jnp.diag(penalty))
        variances = (inverse**2).sum(0)
        sound = (variances * (problem.diagonal + penalty)).max() * half_digits(xy) < 1
        return matmul(matmul(inverse, xy), inverse), (1 - penalty * variances).sum(), sound

    coef, df, sound = map_batch(solve, (lam[:, None] * factor / problem.n, problem.xy.T))

    def mean_squares(some: tuple[Array, Array]) -> Array:
        return sum_over_rows((some[1] - problem.design.fitted(some[0])) ** 2, problem.w)

    rss = problem.n * in_pieces(mean_squares, (coef, problem.y.T), len(data.y), data.X.size)
    coef, intercept = units.restore(coef.T[None])
    status = jnp.where(sound, Status.SOLVED.value, Status.MAX_ITER.value).astype(jnp.int32)
    summaries = lam, df, rss, status, jnp.zeros_like(status), jnp.full_like(df, jnp.nan)
    return Fit(
        coef[0].T,
        intercept[0],
        *summaries,
        method="ridge",
        param_name="lam",
        loss=Squared.blank(),
        parameter=LAM,
    )


def _times(matrices: Array, vectors: Array) -> Array:
    return jnp.einsum("fj,fij->fi", vectors, matrices, precision=lax.Precision.HIGHEST)
