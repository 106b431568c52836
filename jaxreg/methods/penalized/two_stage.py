"""Lassos that build on a first fit: Zou's adaptive and Meinshausen's relaxed (ESL 3.8.5)."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.core import Fit, Problem, RowProblem, Solution
from jaxreg.inputs import Argument
from jaxreg.linalg import aligned_to, epsilon
from jaxreg.losses import Squared
from jaxreg.methods.penalized.driver import Stages, describe_penalized, fit_penalized
from jaxreg.methods.penalized.keywords import Shared, with_shared_keywords
from jaxreg.methods.penalized.routes import Route
from jaxreg.methods.penalized.solution import audit, solve, with_errors
from jaxreg.penalties import Lasso, Posed, without_excluded
from jaxreg.runtime import map_models
from jaxreg.shapes import Coefs, Keywords, Number, OneOrMore, PerColumn, PerModel, Scalar, Values
from jaxreg.solvers.audit import with_doubts
from jaxreg.solvers.descent.path import Solved, solve_path
from jaxreg.solvers.descent.working_set import Settings
from jaxreg.solvers.spectral.ridge import coefficients, ridge_system
from jaxreg.solvers.unpenalized import refitted


@with_shared_keywords
def adaptive_lasso(
    X: Values,
    y: Values,
    lam: OneOrMore | None = None,
    *,
    nu: Number = 1.0,
    pilot_lam: Number | None = None,
    **options: Unpack[Shared],
) -> Fit:
    """Minimises RSS/(2n) + lam·Σ |β_j| / |b_j|^nu, where b is a pilot fit to the same rows.

    The pilot is on the scale of the penalised columns, and derivatives pass through it. The
    arguments not listed here are those of `lasso`.

    Args:
        nu: The exponent; 0 gives the lasso.
        pilot_lam: The `lam` of a `ridge` pilot. By default the pilot is least squares if p < n,
            and otherwise ridge with `lam` equal to the sum of the columns' variances, which is p
            once they are standardised. With another loss, the pilot minimises that loss.
    """
    own = {"nu": nu, "pilot_lam": pilot_lam}
    return fit_penalized("adaptive_lasso", Adaptive.blank(), (X, y, lam), {**options, **own})


@with_shared_keywords
def relaxed_lasso(
    X: Values,
    y: Values,
    lam: OneOrMore | None = None,
    *,
    phi: Number | None = None,
    gamma: Number | None = None,
    **options: Unpack[Shared],
) -> Fit:
    """Selects columns with the lasso at `lam`, and fits the lasso at `phi * lam` on those alone.

    `gap` is the larger of the two stages'. Derivatives hold the selection fixed. The arguments
    not listed here are those of `lasso`.

    Args:
        phi: In [0, 1]. 1 gives the lasso, and 0 refits the selection with no penalty. The
            default is 0.5.
        gamma: In place of `phi`, glmnet's blend: gamma times the lasso, plus 1 − gamma times that
            refit. A `vmap` over it, or `over={"gamma": ...}`, solves both only once.
    """
    if phi is not None and gamma is not None:
        raise TypeError("phi and gamma are two ways to relax the lasso. Pass one or the other.")
    own = {"phi": (0.5 if gamma is None else 0.0) if phi is None else phi, "gamma": gamma}
    return fit_penalized(
        "relaxed_lasso", Relaxed.blank(), (X, y, lam), {**options, **own}, _RELAXED
    )


class Adaptive(Lasso):
    """The lasso with each factor divided by |b_j|^nu, for a pilot fit b."""

    nu: Number = 1.0
    pilot_lam: Scalar | None = None
    pilot: PerColumn | None = None
    option_names = ("nu", "pilot_lam")
    reads_rows = True

    def ridge_needed(self, problem: Problem) -> Scalar:
        if self.pilot_lam is not None:
            return self.pilot_lam / problem.n
        # The trace is the Bayes choice when signal and noise have the same variance.
        wide = jnp.sign(problem.diagonal).sum() >= problem.row_count
        return jnp.where(wide, problem.diagonal.sum(), 0) / problem.n

    def posed_on(self, problem: Problem, penalty_factor: Array | None) -> Posed:
        problem, factor = without_excluded(problem, penalty_factor)
        assert isinstance(problem, RowProblem)
        size, unit = self.pilot, jnp.ones_like(problem.n)
        if size is None:
            lam = jnp.reshape(self.ridge_needed(problem), (1, 1))
            size, unit = jnp.abs(coefficients(ridge_system(problem), lam)[0, 0]), problem.yy
        # A pilot of zero, up to round-off, means an infinite penalty.
        counts = size * jnp.sqrt(problem.diagonal) > 4 * epsilon(size) * jnp.sqrt(unit)
        problem = problem.scaled(counts | (factor == 0) | (self.nu == 0))
        factor *= jnp.where(counts, size, 1) ** -self.nu
        learnt = jnp.where(problem.diagonal > 0, factor, jnp.inf)
        return Posed(problem, Lasso(factor=factor), penalty_factor is not None, learnt=learnt)


class Relaxed(Lasso):
    """The lasso at phi·lam, on the columns that it selects at lam."""

    phi: Number = 0.5
    gamma: Number | None = None
    option_names = ("phi", "gamma")

    @property
    def unverifiable(self) -> tuple[str, str]:
        return "relaxed_lasso", "it has no first-order conditions in the coefficients alone"


def _solve_relaxed(problem: Problem, path: PerModel, **options: Any) -> Solution:
    first = solve(problem, path, **options)
    squared = isinstance(options["loss"], Squared)
    descends = squared and not problem.design.by_products
    second = (_refit_squared if descends else _refit)(problem, path, first, **options)
    if (gamma := options["gamma"]) is None:
        return second

    def blend(lasso: Array, refit: Array) -> Array:
        return gamma * lasso + (1 - gamma) * refit

    coef, needed = blend(first.coef, second.coef), gamma < 1
    blended = second._replace(
        coef=coef,
        df=jnp.count_nonzero(coef.reshape(len(coef), -1), 1),
        solved=jnp.where(needed, second.solved, first.solved),
        unbounded=jnp.where(needed, second.unbounded, first.unbounded),
        mean_square=None,
    )
    if squared:
        return blended
    offset = jax.tree.map(blend, first.offset, second.offset)
    return with_errors(blended._replace(offset=offset), problem, **options)


def _refit(problem: Problem, path: PerModel, first: Solution, **options: Any) -> Solution:
    """The second stage for any loss."""

    def relax(model: tuple[Scalar, Array]) -> Solution:
        lam, coef = model
        kept = coef.reshape(len(coef), -1).any(1)
        chosen = problem._replace(design=problem.design.only(kept)).scaled(kept)  # type: ignore[arg-type]
        start: Keywords = {
            "init": (coef.T / aligned_to(coef, problem.scale)).T,
            "polish": options["polish"] or None,
        }
        return solve(chosen, options["phi"] * lam[None], **(options | start))

    second = jax.tree.map(
        lambda leaf: leaf[:, 0] if leaf.ndim > 1 else leaf, map_models(relax, (path, first.coef))
    )
    return second._replace(
        solved=first.solved & second.solved,
        n_iter=first.n_iter + second.n_iter,
        gap=jax.tree.map(jnp.maximum, first.gap, second.gap),
        doubtful=first.doubtful | second.doubtful,
        unbounded=first.unbounded | second.unbounded,
    )


def _refit_squared(problem: Problem, path: PerModel, first: Solution, **options: Any) -> Solution:
    phi = options["phi"]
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

    # A homotopy's supports are independent columns, so one factor each solves them unpenalised.
    exact = options["route"] is Route.HOMOTOPY and not (options["polish"] or options.get("careful"))
    bounded = any(options.get(name) is not None for name in ("lower", "upper"))
    if options["gamma"] is not None and exact and not bounded:
        coef, solved, n_iter, gap = refitted(problem, first.coef, settings)
    else:
        coef, solved, n_iter, gap = (part[:, 0] for part in map_models(relax, (path, first.coef)))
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
    return jnp.maximum(first, map_models(relaxed, (path, *evidence)))


_RELAXED = Stages(
    _solve_relaxed, _audit_relaxed, (Argument("gamma", 0, 1, ends="[]", blends=True),)
)

describe_penalized(adaptive_lasso, Adaptive)
describe_penalized(relaxed_lasso, Relaxed, _RELAXED)
