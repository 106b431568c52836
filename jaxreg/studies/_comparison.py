"""The result of `compare`."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from jaxreg.core import Table, Tabular
from jaxreg.inputs import check_choice, check_flag
from jaxreg.runtime import import_extra
from jaxreg.studies._settings import Label

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison(Tabular):
    """Every metric of every method in every replicate of every setting, as NumPy arrays.

    Attributes:
        settings: A dict for each combination. An array or a function stands in it as a label.
        methods, metrics: The names.
        values: (settings, methods, metrics, replicates), NaN where a value is missing.
        solved: (settings, methods, replicates), False where the method did not converge.
        baseline: The method whose values have been subtracted, if any.
    """

    settings: tuple[dict[str, Label], ...]
    methods: tuple[str, ...]
    metrics: tuple[str, ...]
    values: np.ndarray
    solved: np.ndarray
    baseline: str | None = None

    @property
    def count(self) -> np.ndarray:
        """(settings, methods, metrics), how many replicates have a value."""
        return np.isfinite(self.values).sum(-1)

    @property
    def missing(self) -> np.ndarray:
        """How many replicates have none."""
        return self.values.shape[-1] - self.count

    @property
    def mean(self) -> np.ndarray:
        """The mean of those that have one."""
        return np.nansum(self.values, -1) / _or_nan(self.count)

    @property
    def se(self) -> np.ndarray:
        """The standard error of `mean`; NaN with fewer than two values."""
        squares = np.nansum((self.values - self.mean[..., None]) ** 2, -1)
        return np.sqrt(squares / _or_nan(self.count * (self.count - 1)))

    def differences(self, baseline: str) -> "Comparison":
        """Each other method less `baseline`, replicate by replicate.

        The methods saw the same data, so these standard errors are the ones that tell them apart.
        """
        check_choice("baseline", baseline, self.methods)
        if len(self.methods) == 1:
            raise ValueError(f"There is no method to compare with {baseline!r}.")
        base = [self.methods.index(baseline)]
        return dataclasses.replace(
            self,
            methods=tuple(name for name in self.methods if name != baseline),
            values=np.delete(self.values - self.values[:, base], base, axis=1),
            solved=np.delete(self.solved & self.solved[:, base], base, axis=1),
            baseline=baseline,
        )

    def to_frame(self, raw: bool = False) -> "DataFrame":
        """A pandas frame with a row for each setting, method and metric.

        Its columns are the settings, `method`, `metric`, `mean`, `se` and `count`. With `raw`, each
        replicate has a row, and the last three are `replicate` and `value`.
        """
        headers, columns, _ = self._table(check_flag("raw", raw))
        pandas = import_extra("pandas", extra="pandas")
        return pandas.DataFrame(dict(zip(headers, columns, strict=True))).infer_objects()

    def _table(self, raw: bool = False) -> Table:
        numbers = self.values.shape[: 3 + raw]
        setting, method, metric, *replicate = np.indices(numbers).reshape(len(numbers), -1)
        names = dict.fromkeys(name for each in self.settings for name in each)
        columns = {n: np.array([s.get(n) for s in self.settings], object)[setting] for n in names}
        columns["method"] = np.array(self.methods, object)[method]
        columns["metric"] = np.array(self.metrics, object)[metric]
        if raw:
            columns |= {"replicate": replicate[0], "value": self.values.ravel()}
        else:
            columns |= {name: getattr(self, name).ravel() for name in ("mean", "se", "count")}
        return Table(list(columns), list(columns.values()), range(len(setting)))

    def _title(self) -> str:
        less = "" if self.baseline is None else f" with {self.baseline}"
        return (
            f"Comparison{less}: {len(self.settings):,} settings, "
            f"{self.values.shape[-1]:,} replicates, {self.missing.sum():,} values missing"
        )

    def _cells(self) -> list[list[str]]:
        """The first metric, with a column for each method, since the whole table is long."""
        names = [
            n for n in self._table().headers[:-5] if len({s.get(n) for s in self.settings}) > 1
        ]
        rows = [", ".join(f"{n}={_short(s.get(n))}" for n in names) for s in self.settings]
        columns = [
            [f"{mean:.4g} ± {se:.2g}" for mean, se in zip(means, errors, strict=True)]
            for means, errors in zip(self.mean[:, :, 0].T, self.se[:, :, 0].T, strict=True)
        ]
        cells = Table(self.methods, columns, range(len(rows))).cells()
        for line in cells:
            line[0] = rows[int(line[0])] if line[0].isdigit() else line[0] or self.metrics[0]
        return cells

    def _has_values(self) -> bool:
        return True


def _or_nan(counts: np.ndarray) -> np.ndarray:
    return np.where(counts > 0, counts, np.nan)


def _short(label: Label) -> str:
    return f"{label:.3g}" if isinstance(label, float) else str(label)
