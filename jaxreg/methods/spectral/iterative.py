"""`ridge` and `ols` on a design that is too large to factor."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core import RowProblem, Solution
from jaxreg.losses import Squared
from jaxreg.penalties import ElasticNet, without_excluded
from jaxreg.runtime import loops, map_batch
from jaxreg.shapes import PerColumn, PerModel
from jaxreg.solvers.glm.smooth import Smooth
from jaxreg.solvers.matrix_free.freedom import degrees_of_freedom
from jaxreg.solvers.matrix_free.least_squares import is_singular, ridge_path


def iterative_ridge(
    whole: RowProblem, path: PerModel, factor: PerColumn | None, output_factor: Array | None
) -> Solution:
    """The ridge fits of every output."""
    problem, factor = without_excluded(whole, factor)  # type: ignore[assignment]
    assert isinstance(problem, RowProblem)
    factor, outputs = jnp.where(problem.diagonal > 0, factor, 0), problem.y.shape[1]  # type: ignore[arg-type]
    lams = (path / problem.n)[None] * (1 if output_factor is None else output_factor[:, None])
    singular = is_singular(problem.output(0), (lams == 0).any())
    each = jnp.arange(outputs), jnp.broadcast_to(lams, (outputs, len(path)))
    found = map_batch(lambda k: ridge_path(problem.output(k[0]), k[1], factor, singular), each)

    def trace() -> tuple[PerModel, PerModel]:
        smooth, flat = Smooth(problem.output(0), Squared(), False), lams.ravel()
        zeros = jnp.zeros((len(flat), len(factor)), flat.dtype)
        df, error = degrees_of_freedom(smooth, ElasticNet(0.0, factor), flat, zeros, 0 * flat)
        return jnp.where((flat == 0) & (error == 0), jnp.round(df), df), error

    # Independent columns without a penalty only need counting.
    count = jnp.full(lams.size, jnp.sign(problem.diagonal).sum()), jnp.zeros_like(lams).ravel()
    both = loops.mend_if(singular | lams.any(), trace, lax.stop_gradient(count))
    df, error = jax.tree.map(lambda part: part.reshape(lams.shape).mean(0) * outputs, both)
    solved = found.solved.all(0)
    return Solution(
        coef=jnp.moveaxis(found.coef, 0, -1),
        df=df,
        solved=solved,
        n_iter=found.n_iter.max(0),
        details={"df_se": error},
        doubtful=~solved,
    )
