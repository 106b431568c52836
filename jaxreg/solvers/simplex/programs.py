"""The Dantzig selector and L1-penalised quantile regression, as paths of linear programs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import GramProblem, Problem, RowProblem
from jaxreg.linalg import divide_or_zero, epsilon, matmul, resolution, sum_over_rows, typical_size
from jaxreg.losses import Quantile
from jaxreg.runtime import in_turn, loops, map_models
from jaxreg.shapes import Number
from jaxreg.solvers.formulas import with_formula
from jaxreg.solvers.models import Models, in_falling_order
from jaxreg.solvers.simplex.bases import basic_solution
from jaxreg.solvers.simplex.vertices import Program, Sides, Vertex, minimize, origin

MAX_RANK = 5_000
MAX_ELEMENTS = 500_000_000
_MAX_REFINEMENTS = 30


def check_program_size(name: str, rank: int, terms: int, alternative: str) -> None:
    """Refuses a program whose basis, or whose working set of columns, is too large."""
    if rank > MAX_RANK or rank * terms > MAX_ELEMENTS:
        raise ValueError(
            f"{name} would solve a linear program of rank {rank:,} with {terms:,} rows; the limits "
            f"are a rank of {MAX_RANK:,} and a product of {MAX_ELEMENTS:,}. {alternative}"
        )


def dantzig_path(
    problem: Problem, path: Array, factor: Array | None, max_iter: Number | None
) -> Models:
    """Minimises Σ factor_j·|β_j| subject to |correlation_j| ≤ lam·factor_j, for each lam.

    It solves the dual, max xy·u − lam·Σ factor_j·|u_j| subject to |Gu| ≤ factor, in which lam is
    only a cost. The multipliers of that program are β.
    """
    models, sides = _dantzig_models(*lax.stop_gradient((problem, path, factor, max_iter)))
    return models._replace(
        coef=with_formula(models.coef, _dantzig_at, problem, path, factor, sides)
    )


def _dantzig_at(problem: Problem, path: Array, factor: Array | None, sides: Sides) -> Array:
    """At a vertex, as many correlations sit on their bounds as there are coefficients."""
    unit, factor = _unit_columns(problem, factor)
    design, xy, bound = problem.design, problem.xy * unit, jnp.where(unit > 0, factor, 0)

    def block(rows: Array, columns: Array) -> Array:
        if isinstance(problem, GramProblem):
            entries = design.picked(rows)[:, columns]
        else:
            entries = sum_over_rows(design.picked(rows) * problem.w[None], design.columns(columns))
        return entries * jnp.outer(unit[rows], unit[columns])

    def solve(model: tuple[Array, Sides]) -> Array:
        lam, (row_side, column_side) = model
        target = xy - lam * bound * column_side.astype(xy.dtype)
        basic = (row_side == 0).reshape(2, -1).any(0)
        return unit * basic_solution(block, target, column_side != 0, basic, min(design.shape))

    return map_models(jax.checkpoint(solve), (path, sides))


def _dantzig_models(
    problem: Problem, path: Array, factor: Array | None, max_iter: Number | None
) -> tuple[Models, Sides]:
    unit, factor = _unit_columns(problem, factor)
    p, kept, xy = len(unit), unit > 0, problem.xy * unit
    if isinstance(problem, GramProblem):
        factors: tuple[Array, ...] = (jnp.tile(problem.gram * unit[None] * unit[:, None], 2),)
    else:
        rows = problem.weighted()[0] * unit[None]
        factors = rows.T, jnp.tile(rows, 2)
    bound = jnp.where(kept, factor, 1)
    positive = jnp.where(bound > 0, bound, jnp.where(bound > 0, bound, jnp.inf).min())
    # Jitter must stand well clear of round-off, yet stay far below any tolerance.
    jitter = jnp.where(jnp.isfinite(positive), positive, 1) * resolution(xy)
    zero, infinite = jnp.zeros_like(xy), jnp.full_like(xy, jnp.inf)
    program = Program(
        factors=factors,
        kink=jnp.append(bound, -bound),
        jitter=jnp.append(jitter, -jitter),
        low=jnp.append(zero, -infinite),
        high=jnp.append(infinite, zero),
        gain=xy,
    )

    def solve(vertex: Vertex, lam: Array) -> tuple[Vertex, tuple[Models, Sides]]:
        cost = jnp.where(kept, lam * bound, jnp.inf)
        vertex = minimize(program, cost, vertex, len(factors[-1]), max_iter)
        coef = _snapped(vertex.multiplier[:p] + vertex.multiplier[p:], jnp.abs(xy).max())
        dual = vertex.x

        def gram_times(vector: Array) -> Array:
            return program.correlate(jnp.append(vector, zero))

        primal = matmul(bound, jnp.abs(coef))
        lower = matmul(xy, dual) - lam * matmul(bound, jnp.abs(dual))
        residuals = [
            divide_or_zero(jnp.abs(primal - lower), primal + jnp.abs(bound * xy).max()),
            divide_or_zero((jnp.abs(xy - gram_times(coef)) - cost).max(), jnp.abs(xy).max()),
            ((jnp.abs(gram_times(dual)) - bound) / jnp.where(bound > 0, bound, bound.max())).max(),
        ]
        gap = jnp.where(bound.max() > 0, jnp.stack(residuals).max(), residuals[1])
        return vertex, (Models(coef * unit, jnp.zeros_like(lam), gap, vertex.n_iter), vertex.sides)

    return in_falling_order(solve, origin(program), path)[1]


class QuantileProgram(NamedTuple):
    """The program for Σ w·max(τr, (τ − 1)r) + lam·Σ factor_j·|β_j|, with the intercept first."""

    program: Program
    unit: Array
    factor: Array
    size: Array  # Of a typical residual from the null model.
    w: Array

    def solve(self, start: Vertex, lam: Array, max_iter: Number | None) -> Vertex:
        """The optimum at `lam`, which may be infinite."""
        return minimize(self.program, self.cost(lam), start, len(self.program.kink), max_iter)

    def cost(self, lam: Array) -> Array:
        """The weight of each |x_j|."""
        penalised = jnp.isfinite(self.factor) & (self.factor > 0)
        return jnp.where(penalised, lam * self.factor, self.factor)

    def loss(self, x: Array) -> Array:
        """The mean loss."""
        z = matmul(x, self.program.factors[0]) - self.program.kink
        return jnp.maximum(self.program.low * z, self.program.high * z).sum()

    def norm(self, x: Array) -> Array:
        """The penalty without lam."""
        return matmul(jnp.where(x == 0, 0, self.factor), jnp.abs(x))

    def point(self, sides: Sides) -> Array:
        """x at a vertex, where it fits as many rows exactly as it has terms."""
        columns = self.program.factors[0]
        return basic_solution(
            lambda rows, terms: columns[terms[None], rows[:, None]],
            self.program.kink,
            sides.rows == 0,
            sides.columns != 0,
            min(columns.shape),
        )


def quantile_program(
    problem: RowProblem, loss: Quantile, factor: Array | None, intercept: bool
) -> QuantileProgram:
    """Quantile regression on `problem`, whose y has median zero if there is an intercept."""
    unit, factor = _unit_columns(problem, factor)
    y, w = problem.y, problem.w
    size = typical_size(*lax.stop_gradient((y, w)))
    jitter = (jnp.abs(y) + size) * resolution(y)
    columns = jnp.concatenate([jnp.ones_like(y)[None], problem.design.dense().T * unit[:, None]])
    factor = jnp.append(jnp.asarray(0 if intercept else jnp.inf, y.dtype), factor)
    low, high = loss.slopes()
    # A slight tilt picks the least of equally good intercepts, whatever the order of the rows.
    gain = jnp.zeros_like(factor).at[0].set(-32 * epsilon(y) * intercept)
    program = Program((columns,), y, jitter, -w * high, -w * low, gain)
    return QuantileProgram(program, unit, factor, size, w)


def quantile_path(setup: QuantileProgram, path: Array, max_iter: Number | None) -> Models:
    """The solution for each lam, with its duality gap."""
    models, sides = _quantile_models(*lax.stop_gradient((setup, path, max_iter)))
    coef, offset = with_formula((models.coef, models.offset), _quantile_at, setup, sides)
    return models._replace(coef=coef, offset=offset)


def _quantile_at(setup: QuantileProgram, sides: Sides) -> tuple[Array, Array]:
    x = map_models(jax.checkpoint(setup.point), sides)
    return x[:, 1:] * setup.unit[None], x[:, 0]


def _quantile_models(
    setup: QuantileProgram, path: Array, max_iter: Number | None
) -> tuple[Models, Sides]:
    program = setup.program
    null_loss = setup.loss(jnp.zeros_like(setup.factor))

    def solve(vertex: Vertex, lam: Array) -> tuple[Vertex, tuple[Models, Sides]]:
        vertex = setup.solve(vertex, lam, max_iter)
        x = _snapped(vertex.x, setup.size)
        multiplier = jnp.clip(vertex.multiplier, program.low, program.high)
        primal = setup.loss(x) + lam * setup.norm(x)
        gap = divide_or_zero(jnp.abs(primal + matmul(multiplier, program.kink)), null_loss)
        # The columns have unit size and the weights sum to one, so this too is relative.
        infeasible = (jnp.abs(program.correlate(multiplier)) - setup.cost(lam)).max()
        coef, offset = x[1:] * setup.unit, x[0]
        slopes = divide_or_zero(multiplier, setup.w)
        models = Models(coef, offset, jnp.maximum(gap, infeasible), vertex.n_iter, slopes)
        return vertex, (models, vertex.sides)

    return in_falling_order(solve, origin(program), path)[1]


class _Search(NamedTuple):
    vertex: Vertex
    lam: Array
    null_loss: Array
    ceiling: Array
    floor: Array
    rounds: Array
    finished: Array
    null: Sides
    best: Sides  # Of the model that gave `floor`.


def quantile_lam_max(setup: QuantileProgram, max_iter: Number | None) -> Array:
    """The least lam at which every penalised coefficient is zero.

    With ties in y the null model has many subgradients, and each gives only a ceiling. The answer
    is the largest fall in loss for each unit of penalty, which Dinkelbach's iteration finds: it
    solves at a lam that is too small, and moves to that model's ratio.
    """
    last = _search_lam_max(*lax.stop_gradient((setup, max_iter)))
    top = jnp.where(last.floor > 0, last.ceiling * (1 + _margin(setup)), 0)
    return with_formula(top, _fall_per_penalty, setup, last.null, last.best)


def _fall_per_penalty(setup: QuantileProgram, null: Sides, best: Sides) -> Array:
    x = setup.point(best)
    return divide_or_zero(setup.loss(setup.point(null)) - setup.loss(x), setup.norm(x))


def _margin(setup: QuantileProgram) -> float:
    return 8 * resolution(setup.factor)


@in_turn
def _search_lam_max(setup: QuantileProgram, max_iter: Number | None) -> _Search:
    penalised = jnp.isfinite(setup.factor) & (setup.factor > 0)
    margin = _margin(setup)

    def step(search: _Search) -> _Search:
        vertex = setup.solve(search.vertex, search.lam, max_iter)
        x = _snapped(vertex.x, setup.size)
        loss, norm = setup.loss(x), setup.norm(x)
        pull = jnp.abs(setup.program.correlate(vertex.multiplier)) / setup.factor
        needed = jnp.where(penalised, pull, 0).max()
        null_loss = jnp.where(search.rounds == 0, loss, search.null_loss)
        ceiling = jnp.where(norm == 0, jnp.minimum(needed, search.ceiling), search.ceiling)
        floor = jnp.maximum(search.floor, divide_or_zero(null_loss - loss, norm))
        lam = jnp.where(floor > 0, floor * (1 + margin), ceiling / 2)
        finished = (ceiling <= floor * (1 + 2 * margin)) | (ceiling == 0)
        null = loops.select(search.rounds == 0, vertex.sides, search.null)
        best = loops.select(floor > search.floor, vertex.sides, search.best)
        rounds = search.rounds + 1
        return _Search(vertex, lam, null_loss, ceiling, floor, rounds, finished, null, best)

    zero = jnp.zeros_like(setup.size)
    infinite = zero + jnp.inf
    first, no = origin(setup.program), jnp.bool_(False)
    start = _Search(
        first, infinite, zero, infinite, zero, jnp.int32(0), no, first.sides, first.sides
    )
    return loops.while_loop(lambda s: ~s.finished & (s.rounds < _MAX_REFINEMENTS), step, start)


def _unit_columns(problem: Problem, factor: Number | None) -> tuple[Array, Array]:
    """What scales each column to unit size, and its factor then; 0 and inf if it is left out."""
    factor = 1.0 if factor is None else factor
    kept = (problem.diagonal > 0) & jnp.isfinite(factor)
    # Any scale gives the same answer, so it needs no derivative.
    unit = jnp.where(kept, divide_or_zero(1, jnp.sqrt(lax.stop_gradient(problem.diagonal))), 0)
    return unit, jnp.where(kept, factor * unit, jnp.inf)


def _snapped(x: Array, size: Array) -> Array:
    """Zeroes the round-off that a degenerate vertex leaves in coefficients of unit columns."""
    return jnp.where(jnp.abs(x) <= 16 * epsilon(x) * size, 0, x)
