"""Ridge regression in a few lines, to test the shared route without any real solver."""

import jax
import jax.numpy as jnp

from jaxreg.core import Solution
from jaxreg.core.method import Method
from jaxreg.inputs.arguments import LAM, Argument


def _solve(problem, path, factor, gram, solved, valid):
    problem = problem.as_gram()
    penalty = jnp.diag(jnp.ones_like(problem.diagonal) * factor)
    coef = jax.vmap(lambda lam: jnp.linalg.solve(problem.gram + lam * penalty, problem.xy))(path)
    return Solution(coef, df=len(penalty), solved=solved, valid=valid, details={"twice": 2 * path})


_TOY = Method(
    "toy",
    LAM,
    _solve,
    default_path=lambda problem, **options: jnp.geomspace(100, 0.01, 20),
    arguments=[Argument("factor", 0, shape="columns")],
    uses_gram=lambda rows, p, gram, **static: gram,
    differentiable=True,
    invalid="It was told not to.",
)


def toy(X, y, lam=None, *, factor=1.0, gram=False, solved=True, valid=True, **shared):
    """RSS / n + lam · Σ factor · β², solved from the rows or from the moments."""
    return _TOY(
        X, y, lam, static={"gram": gram}, factor=factor, solved=solved, valid=valid, **shared
    )
