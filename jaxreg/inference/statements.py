"""Intervals and tests: named tuples that print as they would be reported."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxreg.core import Table, aligned, has_values


class Interval(NamedTuple):
    """Estimates with their standard errors and confidence limits."""

    estimate: Array
    se: Array
    lower: Array
    upper: Array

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


def _by_fields(result: Interval | FTest) -> str:
    fields = ", ".join(f"{name}={value!r}" for name, value in result._asdict().items())
    return f"{type(result).__name__}({fields})"
