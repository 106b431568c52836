"""What every estimator shares: checking input, storing a model, predicting and splitting."""

import dataclasses
from typing import Any, ClassVar, dataclass_transform

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.model_selection import check_cv
from sklearn.utils import Tags, check_array
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxreg.inputs import Argument, as_array, check_finite, check_flag
from jaxreg.shapes import Keywords, Splitting, Values
from jaxreg.sklearn._sample import Sample

_SAMPLE_WEIGHT = Argument("sample_weight", 0, shape="path")
SPARSE_FORMATS = "csr", "csc", "coo"


@dataclass_transform(eq_default=False)
def parameters(cls: type) -> Any:
    """Writes the constructor that scikit-learn asks for, which only stores its arguments."""
    return dataclasses.dataclass(cls, repr=False, eq=False)


def load_numbers(argument: Argument, value: object) -> np.ndarray:
    """`value` in float64; raises under the estimator's name for it, not the function's."""
    array = np.array(argument.load(value, float, None, 0))
    argument.check(array)
    return array


class LinearRegressor(RegressorMixin, BaseEstimator):
    """A model that predicts `X @ coef_.T + intercept_`."""

    _several_outputs: ClassVar[bool] = True

    def predict(self, X: Values) -> np.ndarray:
        """The predictions for the rows of X: (n,), or (n, K) for several outputs."""
        return self._load_new(X) @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.multi_output = self._several_outputs
        return tags

    def _load(
        self, X: Any, y: Values, sample_weight: Values | float | None, pad_columns: bool = True
    ) -> Sample:
        X, y = validate_data(
            self,
            X,
            y,
            accept_sparse=SPARSE_FORMATS,
            dtype=[np.float64, np.float32],
            multi_output=self._several_outputs,
            y_numeric=True,
        )
        y = as_array("y", y)
        check_finite("y", y)
        return Sample.of(X, y, load_weights(sample_weight, len(y)), pad_columns)

    def _load_new(self, X: Values) -> Any:
        check_is_fitted(self, "coef_")
        return validate_data(self, X, accept_sparse=SPARSE_FORMATS, reset=False)

    def _flags(self, **names: str) -> dict[str, bool]:
        """The functions' `intercept`, and further flags from the attributes that `names` gives."""
        names = {"intercept": "fit_intercept", **names}
        return {key: check_flag(name, getattr(self, name)) for key, name in names.items()}

    def _column_names(self) -> tuple[str, ...] | None:
        return tuple(self.feature_names_in_) if hasattr(self, "feature_names_in_") else None

    def _store(self, sample: Sample, coef: np.ndarray, intercept: np.ndarray) -> None:
        """Keeps one model, given as (padded columns,) or (padded columns, K)."""
        coef, intercept = coef.reshape(len(coef), -1)[: sample.columns].T, np.ravel(intercept)
        self.coef_ = np.array(coef[0] if sample.outputs == 1 else coef, order="C")
        self.intercept_: Any = float(intercept[0]) if sample.flat else intercept.copy()


class SplitsRows:
    """Splits by `cv`, and routes metadata such as `groups` to the splitter."""

    cv: Splitting | None

    def get_metadata_routing(self) -> MetadataRouter:
        """Where `fit` sends its further keywords."""
        mapping = MethodMapping().add(caller="fit", callee="split")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(splitter=self.cv, method_mapping=mapping)

    def _route(self, params: Keywords, child: str = "splitter", callee: str = "split") -> Keywords:
        """The keywords for one method of the splitter, or of another child."""
        if not params:
            return {}
        if not get_config()["enable_metadata_routing"]:
            raise ValueError(
                f"fit takes {sorted(params)} only after "
                "sklearn.set_config(enable_metadata_routing=True). Or pass the splits themselves, "
                "as cv=list(splitter.split(X, y, groups))."
            )
        return dict(process_routing(self, "fit", **params)[child][callee])

    def _split(
        self,
        sample: Sample,
        params: Keywords,
        splitter: Any = None,
        labels: np.ndarray | None = None,
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """The row numbers of each (train, test) pair that has weight on both sides."""
        rows, y = np.arange(sample.rows), sample.y[:, 0] if sample.flat else sample.y
        splitter = check_cv(self.cv) if splitter is None else splitter
        splits = splitter.split(sample.X, y if labels is None else labels, **self._route(params))
        pairs = [(rows[np.asarray(train)], rows[np.asarray(test)]) for train, test in splits]
        pairs = [pair for pair in pairs if all(sample.weights[side].any() for side in pair)]
        if not pairs:
            raise ValueError(
                "cv gave no split with rows of positive weight on both sides. If it is a "
                "generator, an earlier fit has used it up: pass a list."
            )
        return pairs


def load_weights(sample_weight: Values | float | None, rows: int) -> np.ndarray | None:
    """`sample_weight` as a checked vector; None stays None."""
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        sample_weight = np.full(rows, sample_weight)
    weights = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (rows,):
        raise ValueError(
            f"sample_weight must have shape ({rows},) to match the rows of X, but has shape "
            f"{weights.shape}."
        )
    _SAMPLE_WEIGHT.check(weights)
    if not weights.any():
        raise ValueError("sample_weight is all zero. Give at least one row a positive weight.")
    return weights
