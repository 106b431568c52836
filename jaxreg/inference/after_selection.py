"""What the debiased lasso and selective inference share: their input, and a result's manners."""

import abc
import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.core import Fit, Status, Table, Tabular
from jaxreg.inference.multiplicity import Adjustment, adjusted
from jaxreg.inference.statements import LEVEL, Interval, load_or_nan
from jaxreg.inputs import Argument, Data, check_values, load_data
from jaxreg.methods.penalized.convex import lasso
from jaxreg.runtime import is_concrete, without_derivative
from jaxreg.shapes import Loaded, Number, Values

_LAM = Argument("lam", 0)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ColumnTests(Tabular, abc.ABC):
    """An estimate and a test for each column. Its methods also take a batch of results."""

    fit: Fit
    estimate: Array
    se: Array
    p_value: Array
    sigma: Array
    status: Array

    @property
    def terms(self) -> list[str]:
        """The names of the columns."""
        return list(self.fit.names or (f"x{j}" for j in range(self.estimate.shape[-1])))

    def confidence_interval(self, level: Number = 0.95) -> Interval:
        """Each column's interval, with equal tails. An end may be infinite."""
        return self._interval(load_or_nan(LEVEL, level, self.estimate.dtype))

    def adjusted_p_value(self, method: Adjustment = "holm") -> Array:
        """`p_value` adjusted by Holm's method, or with "bh" by Benjamini and Hochberg's."""
        return adjusted(self.p_value, method)

    @abc.abstractmethod
    def _interval(self, level: Loaded) -> Interval: ...

    def _has_values(self) -> bool:
        return super()._has_values() and not self.sigma.ndim

    def _remarks(self) -> str:
        failure = f", {Status(int(self.status)).name}" if self.status else ""
        return f"lam={self.fit.param:.4g}, sigma={self.sigma:.4g}{failure}"

    def _table(self) -> Table:
        if self.sigma.ndim:
            raise ValueError("This is a batch of results. Take one of them with jax.tree.map.")
        columns = [np.asarray(column) for column in (*self.confidence_interval(), self.p_value)]
        return Table(["Estimate", "Std. Error", "2.5%", "97.5%", "p-value"], columns, self.terms)


def load_one_output(
    name: str, X: Values, y: Values, weights: Values | None
) -> tuple[Data, tuple[str, ...] | None]:
    """`load_data`, with y as a vector."""
    data, names = load_data(X, y, weights)
    if data.y.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"{name} takes one output, but y has shape {data.y.shape}. Pass one column, or "
            f"map over them with jax.vmap(lambda y: {name}(X, y, ...), 1)."
        )
    return data._replace(y=data.y.reshape(-1)), names


def load_selection(
    name: str, X: Values, y: Values, weights: Values | None, lam: Number | None
) -> tuple[Data, tuple[str, ...] | None, Loaded | None]:
    """The checked data, its names and one λ. Concrete arrays stay so under a transformation."""
    data, names = load_one_output(name, X, y, weights)
    check_values(data, names)
    loaded = None if lam is None else _LAM.load(lam, data.X.dtype, None, 0)
    if loaded is not None:
        _LAM.check(loaded)
    parts = (a if is_concrete(a) else without_derivative(name, a) for a in (*data, loaded))
    design, response, counts, penalty = parts
    return Data(design, response, counts), names, penalty


def exact_lasso(data: Data, lam: Loaded | None, intercept: bool, standardize: bool) -> Fit:
    """The lasso by the homotopy, whose support does not depend on a tolerance."""
    X, y, weights = data
    return lasso(
        X, y, lam, weights=weights, intercept=intercept, standardize=standardize, solver="homotopy"
    )


def status_of(fit: Fit, valid: Array, sound: Array) -> Array:
    """The lasso's status, if the other input is `valid` and the support is `sound`."""
    status = jnp.where(fit.converged & ~sound, Status.MAX_ITER.value, fit.status)
    return jnp.where(valid, status, Status.INVALID.value).astype(jnp.int32)
