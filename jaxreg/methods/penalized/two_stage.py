"""Lassos that build on a first fit: Zou's adaptive and Meinshausen's relaxed (ESL 3.8.5)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.core import Fit, Problem, RowProblem, Solution, describe
from jaxreg.inputs import explains_keywords
from jaxreg.linalg import epsilon
from jaxreg.losses import Squared
from jaxreg.methods.penalized.driver import Stages, fit_penalized, method_for
from jaxreg.methods.penalized.solution import audit, solve
from jaxreg.penalties import ElasticNet, Lasso, Posed, without_excluded
from jaxreg.runtime import map_batch
from jaxreg.shapes import ByColumn, Coefs, Number, OneOrMore, PerColumn, PerModel, Scalar, Values
from jaxreg.solvers.audit import with_doubts
from jaxreg.solvers.descent.path import Solved, solve_path
from jaxreg.solvers.descent.working_set import Settings
from jaxreg.solvers.spectral.ridge import coefficients, ridge_system


@explains_keywords
def adaptive_lasso(
    X: Values,
    y: Values,
    lam: OneOrMore | None = None,
    *,
    nu: Number = 1.0,
    pilot_lam: Number | None = None,
    weights: Values | None = None,
    intercept: bool = True,
    standardize: bool = True,
    penalty_factor: ByColumn | None = None,
    solver: str = "auto",
    tol: Number | None = None,
    max_iter: Number | None = None,
    init: ByColumn | None = None,
) -> Fit:
    """Minimises RSS/(2n) + lam·Σ |β_j| / |b_j|^nu, where b is a pilot fit to the same rows.

    The pilot is on the scale of the penalised columns, and derivatives pass through it. The
    arguments not listed here are those of `lasso`.

    Args:
        nu: The exponent; 0 gives the lasso.
        pilot_lam: The `lam` of a `ridge` pilot. By default the pilot is least squares if p < n,
            and otherwise ridge with `lam` equal to the sum of the columns' variances, which is p
            once they are standardised.
    """
    return fit_penalized("adaptive_lasso", Squared.blank(), Adaptive.blank(), locals())


@explains_keywords
def relaxed_lasso(
    X: Values,
    y: Values,
    lam: OneOrMore | None = None,
    *,
    phi: Number = 0.5,
    weights: Values | None = None,
    intercept: bool = True,
    standardize: bool = True,
    penalty_factor: ByColumn | None = None,
    solver: str = "auto",
    tol: Number | None = None,
    max_iter: Number | None = None,
    init: ByColumn | None = None,
) -> Fit:
    """Selects columns with the lasso at `lam`, and fits the lasso at `phi * lam` on those alone.

    `gap` is the larger of the two stages'. Derivatives hold the selection fixed. The arguments
    not listed here are those of `lasso`.

    Args:
        phi: In [0, 1]. 1 gives the lasso, and 0 refits the selection by least squares.
    """
    return fit_penalized("relaxed_lasso", Squared.blank(), Relaxed.blank(), locals(), _RELAXED)


class Adaptive(Lasso):
    """The lasso with each factor divided by |b_j|^nu, for a pilot fit b."""

    nu: Number = 1.0
    pilot_lam: Scalar | None = None
    option_names = ("nu", "pilot_lam")
    reads_rows = True

    def posed_on(self, problem: Problem, penalty_factor: Array | None) -> Posed:
        problem, factor = without_excluded(problem, penalty_factor)
        assert isinstance(problem, RowProblem)
        size = jnp.abs(_pilot(problem, self.pilot_lam))
        # A pilot of zero, up to round-off, means an infinite penalty.
        counts = size * jnp.sqrt(problem.diagonal) > 4 * epsilon(size) * jnp.sqrt(problem.yy)
        problem = problem.scaled(counts | (factor == 0) | (self.nu == 0))
        factor *= jnp.where(counts, size, 1) ** -self.nu
        learnt = jnp.where(problem.diagonal > 0, factor, jnp.inf)
        return Posed(problem, ElasticNet(1.0, factor), penalty_factor is not None, learnt=learnt)


class Relaxed(Lasso):
    """The lasso at phi·lam, on the columns that it selects at lam."""

    phi: Number = 0.5
    option_names = ("phi",)

    @property
    def unverifiable(self) -> tuple[str, str]:
        return "relaxed_lasso", "it has no first-order conditions in the coefficients alone"


def _pilot(problem: RowProblem, pilot_lam: Array | None) -> Array:
    """Ridge coefficients, which at λ = 0 are those of least squares with the least norm."""
    if pilot_lam is None:
        # The trace is the Bayes choice when signal and noise have the same variance.
        wide = jnp.sign(problem.diagonal).sum() >= problem.row_count
        pilot_lam = jnp.where(wide, problem.diagonal.sum(), 0)
    return coefficients(ridge_system(problem), jnp.reshape(pilot_lam / problem.n, (1, 1)))[0, 0]


def _solve_relaxed(problem: Problem, path: PerModel, **options: Any) -> Solution:
    first, phi = solve(problem, path, **options), options["phi"]
    # The second stage starts from the first, which a homotopy cannot.
    solver = "auto" if options["solver"] == "homotopy" else options["solver"]
    settings = Settings(options["tol"], options["max_iter"], solver)
    posed = options["penalty"].posed_on(problem, options["penalty_factor"])

    def relax(model: tuple[Scalar, PerColumn]) -> Solved:
        lam, coef = model
        if not options.get("careful"):
            return solve_path(
                problem.scaled(coef != 0), posed.penalty, phi * lam[None], coef, settings
            )
        found = solve(problem.scaled(coef != 0), phi * lam[None], **options)
        assert found.gap is not None
        return Solved(found.coef, found.solved, found.n_iter, found.gap)

    coef, solved, n_iter, gap = (part[:, 0] for part in map_batch(relax, (path, first.coef)))
    solution = Solution(
        coef=coef,
        df=jnp.count_nonzero(coef, 1),
        solved=first.solved & solved,
        n_iter=first.n_iter + n_iter,
        gap=jax.tree.map(jnp.maximum, first.gap, gap),
    )
    # Only the columns that some model has take part in a second stage.
    used = posed._replace(problem=posed.problem.scaled(first.coef.any(0)))
    solution = with_doubts(solution, used, phi * path, coef, options["tol"])
    doubtful = solution.doubtful | first.doubtful
    return solution._replace(doubtful=doubtful, evidence=(first.coef, coef))


def _audit_relaxed(
    rows: RowProblem, path: PerModel, evidence: tuple[Coefs, Coefs], **options: Any
) -> PerModel:
    def relaxed(model: tuple[Scalar, PerColumn, PerColumn]) -> Scalar:
        lam, selection, coef = model
        chosen = rows.scaled(selection != 0)
        return audit(chosen, options["phi"] * lam[None], (coef[None], None), **options)[0]

    first = audit(rows, path, (evidence[0], None), **options)
    return jnp.maximum(first, map_batch(relaxed, (path, *evidence)))


_RELAXED = Stages(_solve_relaxed, _audit_relaxed)

describe(adaptive_lasso, method_for(Squared.blank(), Adaptive.blank()))
describe(relaxed_lasso, method_for(Squared.blank(), Relaxed.blank()))
