"""One replicate of one setting, as the functions of a comparison see it."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.core import Fit
from jaxreg.shapes import Key, PerColumn, Scalar
from jaxreg.studies._population import Population


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Trial:
    """The data that every method of `compare` is given, and the truth behind it.

    Attributes:
        X, y, coef, noise_variance: As in a `Simulation`.
        X_validation, y_validation: As many fresh rows. None if `select` is "oracle" or "cv".
        key: A random key that no draw of the data has used.
    """

    X: Array
    y: Array
    coef: PerColumn
    noise_variance: Scalar
    X_validation: Array | None
    y_validation: Array | None
    key: Key
    _population: Population

    def risk(self, fit: Fit) -> Array:
        """(β̂ − β)'Σ(β̂ − β) plus the squared intercept, for each model of `fit`."""
        errors = fit.coef.reshape(-1, len(self.coef)).astype(self.X.dtype) - self.coef[None]
        intercept = fit.intercept.reshape(-1).astype(self.X.dtype)
        return self._population.mean_square(errors, intercept).reshape(fit.shape)

    @property
    def signal(self) -> Scalar:
        """β'Σβ, the risk of the model with no columns."""
        return self._population.mean_square(self.coef[None], jnp.zeros(1, self.X.dtype))[0]
