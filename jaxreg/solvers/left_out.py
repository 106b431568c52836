"""How far a row's prediction moves when the row is left out, by one Newton step from the fit.

Let a row lose the share s of the weight, let g and C be its loss's slope and Hessian, and let
Q = zH⁻¹z' be its quadratic form in the objective's inverse Hessian on the support. The step is
Q(I − sCQ)⁻¹sg (Rad and Maleki, 2020). With one output sCQ is the leverage. With K it is K × K.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.designs import Design
from jaxreg.linalg import drift, half_digits, inverse_factor, matmul, subset
from jaxreg.penalties import Face, Penalty, PiecewiseSmooth
from jaxreg.runtime import loops
from jaxreg.shapes import PerColumn, PerRow, Scalar, Square
from jaxreg.solvers.descent.support import ALWAYS_FACTORED, MAX_FACTORED, damped, on_rung, rungs
from jaxreg.solvers.descent.woodbury import PenaltyInverse

# The most elements of X that one model may form.
_MOST_FORMED = 1 << 27


class Around(NamedTuple):
    """The rows around a solution.

    Attributes:
        w: The weights over their sum.
        diagonal: Each column's mean square.
        slopes, bends: (K, n) and (K, K, n), each row's g and C.
        intercept: Whether intercepts are fitted.
    """

    design: Design
    w: PerRow
    diagonal: PerColumn
    slopes: Array
    bends: Array
    intercept: bool

    @property
    def varies(self) -> Array:
        """Which coefficients have a column that is not constant."""
        return jnp.tile(self.diagonal > 0, len(self.slopes))

    @property
    def scales(self) -> Array:
        """About the diagonal of the loss's Hessian."""
        return jnp.outer(matmul(jnp.diagonal(self.bends).T, self.w), self.diagonal).ravel()

    @property
    def levels(self) -> Array:
        """What each intercept adds to the predictions, (K or 0, K, n)."""
        identity = jnp.eye(
            len(self.slopes) * int(self.intercept), len(self.slopes), dtype=self.w.dtype
        )
        return self.felt(identity[..., None] * jnp.ones_like(self.w)[None, None])

    def felt(self, moves: Array) -> Array:
        """`moves` (m, K, n) without a shift of all outputs, if the loss ignores one.

        Nothing holds such a shift, so it would carry the reciprocal of the damping into Q.
        """
        if len(self.slopes) == 1:
            return moves
        ignored = jnp.abs(self.bends.sum(0)).max() <= half_digits(moves) * jnp.abs(self.bends).max()
        return moves - jnp.where(ignored, moves.mean(1, keepdims=True), 0)

    def weighted(self, moves: Array) -> Array:
        """Each of `moves` (m, K, n) times the loss's Hessian in the predictions."""
        return ((self.bends * self.w[None, None])[None] * moves[:, None]).sum(2)


def left_out(
    around: Around, penalty: Penalty, lam: Scalar, coef: PerColumn, share: PerRow
) -> tuple[Array, PerRow]:
    """The steps (K, n) and the leverages. They are NaN if the support is too large to factor."""
    on = _on_face if isinstance(penalty, PiecewiseSmooth) else _at_fixed_point
    forms = on(around, penalty, lam, coef)  # type: ignore[arg-type]
    if len(forms) == 1:
        leverage = share * around.bends[0, 0] * forms[0, 0]
        slack = jnp.where(leverage >= 1, jnp.nan, 1 - leverage)
        return around.slopes * (share * forms[0, 0] / slack)[None], leverage
    forms, bends = (jnp.moveaxis(part, -1, 0) for part in (forms, around.bends))
    identity = jnp.eye(forms.shape[1], dtype=forms.dtype)[None]
    growth = jnp.linalg.inv(identity - share[:, None, None] * matmul(bends, forms))
    steps = matmul(matmul(forms, growth), (share[None] * around.slopes).T[..., None])[..., 0]
    # The ratio of the traces of two powers nears the largest eigenvalue.
    power = jnp.linalg.matrix_power(growth / jnp.abs(growth).max((1, 2), keepdims=True), 4)
    return steps.T, 1 - jnp.trace(power, 0, 1, 2) / (power * growth.mT).sum((1, 2))


def _on_face(around: Around, penalty: PiecewiseSmooth, lam: Scalar, coef: PerColumn) -> Array:
    (outputs, n), p = around.slopes.shape, len(around.diagonal)
    face = penalty.face(coef, lam)
    face = face._replace(free=face.free & around.varies)
    support = subset(face.free)
    room = min(MAX_FACTORED, max(_MOST_FORMED // (outputs * n), 1))
    top = min(len(coef), max(ALWAYS_FACTORED, outputs * n * 5 // 4), room)

    def through_columns(slots: int) -> Array:
        index = support.positions[:slots]
        own = (index // p)[:, None] == jnp.arange(outputs, dtype=index.dtype)[None]
        moves = jnp.where(own[..., None], around.design.picked(index % p)[:, None], 0)
        used = jnp.arange(slots, dtype=jnp.int32) < support.size
        return _forms(around, moves, penalty.hessian(face, index), used)

    def beyond() -> Array:
        if (
            penalty.curved
            and outputs * n <= MAX_FACTORED
            and outputs * n * len(coef) <= _MOST_FORMED
        ):
            return _through_rows(around, penalty, face)
        return jnp.full_like(around.bends, jnp.nan)

    direct = functools.partial(on_rung, rungs(top, 1.5), support.size, through_columns)
    return direct() if top == len(coef) else loops.cond(support.size <= top, direct, beyond)


def _at_fixed_point(around: Around, penalty: Penalty, lam: Scalar, coef: PerColumn) -> Array:
    """With J the Jacobian of the prox, the coefficients move by Ju; see `fixed_point`."""
    outputs, n = around.slopes.shape
    if len(coef) > MAX_FACTORED or outputs * n * len(coef) > _MOST_FORMED:
        return jnp.full_like(around.bends, jnp.nan)
    largest = lax.stop_gradient(around.scales.max())
    step = 1 / jnp.where(largest > 0, largest, 1)
    point = coef - step * around.design.correlations(around.slopes * around.w[None]).ravel()
    jacobian = jax.jacfwd(lambda b: penalty.prox(b, lam, step).astype(b.dtype))(point)
    moves = around.design.fitted(jacobian.reshape(len(coef), outputs, -1))
    bend = (jacobian - matmul(jacobian, jacobian)) / step
    return _forms(around, moves, bend, jnp.diagonal(jacobian) > 0)


def _forms(around: Around, moves: Array, bend: Square, used: Array) -> Array:
    """Each row's Q, given how each variable `moves` the predictions and the penalty's Hessian."""
    extra = 0, len(around.levels)
    moves = jnp.concatenate([jnp.where(used[:, None, None], around.felt(moves), 0), around.levels])
    flat = moves.reshape(len(moves), -1)
    hessian = matmul(around.weighted(moves).reshape(flat.shape), flat.T) + jnp.pad(bend, extra)
    ridge = drift(hessian) * lax.stop_gradient(jnp.diagonal(hessian))
    factor = inverse_factor(damped(hessian, jnp.pad(used, extra, constant_values=True), ridge)[0])
    whitened = matmul(factor, flat).reshape(moves.shape)
    return (whitened[:, None] * whitened[:, :, None]).sum(0)


def _through_rows(around: Around, penalty: PiecewiseSmooth, face: Face) -> Array:
    """By Woodbury's identity, Q is (I + GV)⁻¹G for the rows' kernel G, but for intercepts."""
    outputs, n = around.slopes.shape
    reciprocal, lift = PenaltyInverse.of(penalty, face, lax.stop_gradient(around.scales), True)

    def kernel_row(unit: Array) -> Array:
        row = around.design.correlations(unit).ravel()
        row = reciprocal * row + (0 if lift is None else lift * penalty.pooled(lift * row))
        return around.design.fitted(row.reshape(outputs, -1))

    identity = jnp.eye(outputs * n, dtype=reciprocal.dtype)
    kernel = jax.vmap(kernel_row)(identity.reshape(-1, outputs, n))
    both = jnp.concatenate([kernel, around.levels]).reshape(-1, len(identity))
    solved = jnp.linalg.solve(identity + around.weighted(kernel).reshape(identity.shape), both.T)
    forms = jnp.diagonal(solved[:, : len(identity)].reshape(outputs, n, outputs, n), 0, 1, 3)
    if not around.intercept:
        return forms
    levels = solved[:, len(identity) :]
    block = matmul(around.weighted(around.levels).reshape(outputs, -1), levels)
    block += jnp.diag(drift(block) * lax.stop_gradient(jnp.diagonal(block)))
    whitened = matmul(inverse_factor(block), levels.T).reshape(outputs, outputs, n)
    return forms + (whitened[:, None] * whitened[:, :, None]).sum(0)
