"""A near inverse of the Hessian on the support, which outlives many steps and many λ.

The Hessian of some earlier model is swept on the free coefficients, so that one enters or leaves
by a low-rank update. The last few steps correct it, as in L-BFGS.

Vectors hold K·m coefficients, output after output, and then K intercepts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg.designs import Design
from jaxreg.linalg import matmul, ratio_or
from jaxreg.runtime import at, loops, single_kernel
from jaxreg.shapes import Scalar, Square
from jaxreg.solvers.glm.smooth import Smooth
from jaxreg.solvers.tableau import Deferred, Tableau

_MEMORY = 6
# With fewer rows for each column a fit can nearly saturate, and there a bound is far too high.
_ROWS_FOR_A_BOUND = 3


class Secants(NamedTuple):
    """The last few moves, newest first, and what each added to the gradient."""

    moves: Array
    changes: Array

    @classmethod
    def none(cls, like: Array) -> "Secants":
        """Before any move."""
        return cls(*[jnp.zeros((_MEMORY, len(like)), like.dtype)] * 2)

    def after(self, move: Array, change: Array) -> "Secants":
        """With one more."""
        pairs = zip((move, change), self, strict=True)
        return Secants(*(jnp.concatenate([new[None], old[:-1]]) for new, old in pairs))

    def solve(self, tableau: Tableau | Deferred, vector: Array) -> Array:
        """Nocedal's two loops. A move that left the support says nothing true of it."""
        usable = ~(self.moves.astype(bool) & ~tableau.swept[None]).any(1)
        moves, changes = self.moves, jnp.where(tableau.swept, self.changes, 0)
        weights = jnp.where(usable, ratio_or(1, (moves * changes).sum(1), 0), 0)

        def remove(rest: Array, i: Scalar) -> tuple[Array, Scalar]:
            share = at(weights, i) * matmul(at(moves, i), rest)
            return rest - share * at(changes, i), share

        def restore(solution: Array, i: Scalar) -> tuple[Array, None]:
            share = at(shares, i) - at(weights, i) * matmul(at(changes, i), solution)
            return solution + share * at(moves, i), None

        newest_first = np.arange(_MEMORY, dtype=np.int32)
        rest, shares = single_kernel(loops.scan)(remove, vector, newest_first)
        return single_kernel(loops.scan)(restore, tableau.solve(rest), newest_first[::-1])[0]


def is_only_bounded(smooth: Smooth, design: Design) -> bool:
    """Whether `hessian_at` gives the cheaper bound that a loss which couples rows has."""
    return smooth.loss.couples_rows and len(design) >= _ROWS_FOR_A_BOUND * design.shape[1]


def hessian_at(smooth: Smooth, design: Design, prediction: Array) -> tuple[Square, Array]:
    """The loss's Hessian, and the diagonal that its round-off is relative to."""
    own, shared = smooth.row_hessians(prediction)
    if not smooth.loss.couples_rows or is_only_bounded(smooth, design):
        hessian = _by_rows(design, own, shared)
        return hessian, jnp.diagonal(hessian)
    columns = design.dense().T

    def bent(column: Array) -> Array:
        return -jax.jvp(smooth.loss_and_pull, (prediction,), (column[None],))[1][1][0]

    gram = matmul(jax.vmap(bent)(columns), columns.T)
    diagonal = jnp.append(design.squares(own[0]), own.sum())
    # A partial likelihood ignores a shift, so the intercept stands apart.
    return jnp.pad((gram + gram.T) / 2, (0, 1)).at[-1, -1].set(diagonal[-1]), diagonal


def _by_rows(design: Design, own: Array, shared: Array | None) -> Square:
    """The Hessian when each row's, in its K predictions, is diag(own) − shared·shared'."""
    outputs, size = len(own), design.shape[1]

    def block(weights: Array) -> tuple[Square, Array, Scalar]:
        return design.gram(weights), design.correlations(weights), weights.sum()

    if shared is None:
        gram, edge, corner = block(own[0])
        return jnp.block([[gram, edge[:, None]], [edge[None], corner[None, None]]])

    def of_pair(pair: Array) -> tuple[Square, Array, Scalar]:
        first, second = pair
        diagonal = jnp.where(first == second, at(own, first), 0)
        return block(diagonal - at(shared, first) * at(shared, second))

    pairs, place = np.triu_indices(outputs), np.zeros((outputs, outputs), np.int32)
    place[pairs] = place.T[pairs] = np.arange(len(pairs[0]))
    blocks = lax.map(of_pair, np.column_stack(pairs).astype(np.int32))
    gram, edge, corner = (part[place] for part in blocks)
    gram = gram.transpose(0, 2, 1, 3).reshape(outputs * size, -1)
    edge = edge.reshape(outputs, -1)
    return jnp.block([[gram, edge.T], [edge, corner]])
