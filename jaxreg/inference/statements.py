"""Intervals and tests: named tuples that print as they would be reported."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxreg.core import Table, aligned, has_values
from jaxreg.inputs import Argument
from jaxreg.runtime import is_concrete
from jaxreg.shapes import Loaded, OneOrMore

LEVEL = Argument("level", 0, 1, ends="()")


class Interval(NamedTuple):
    """Estimates with their standard errors and confidence limits."""

    estimate: Array
    se: Array
    lower: Array
    upper: Array

    @classmethod
    def around(cls, estimate: Array, se: Array, multiple: Array) -> "Interval":
        """The limits that lie `multiple` standard errors to either side."""
        return cls(estimate, se, estimate - multiple * se, estimate + multiple * se)

    def __repr__(self) -> str:
        if not has_values(self) or np.ndim(self.estimate) > 1 or np.size(self.estimate) == 0:
            return _by_fields(self)
        columns = np.broadcast_arrays(*map(np.atleast_1d, self))
        return aligned(Table(self._fields, columns, range(len(columns[0]))).cells())


class FTest(NamedTuple):
    """An F statistic on `df` and `df_residual` degrees of freedom."""

    statistic: Array
    p_value: Array
    df: Array
    df_residual: Array

    def __repr__(self) -> str:
        if not has_values(self) or any(map(np.ndim, self)):
            return _by_fields(self)
        statistic, p_value, df, df_residual = map(float, self)
        return (
            f"F-statistic: {statistic:.4g} on {df:g} and {df_residual:.10g} DF, "
            f"p-value: {p_value:.4g}"
        )


def load_or_nan(argument: Argument, value: OneOrMore, dtype: DTypeLike) -> Loaded:
    """`value` as an array. If it is invalid this raises, or gives NaN where it is traced."""
    array = argument.load(value, dtype, None, 0)
    argument.check(array)
    return array if is_concrete(array) else jnp.where(argument.holds(array), array, jnp.nan)


def _by_fields(result: Interval | FTest) -> str:
    fields = ", ".join(f"{name}={value!r}" for name, value in result._asdict().items())
    return f"{type(result).__name__}({fields})"
