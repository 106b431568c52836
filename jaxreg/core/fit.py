"""The result of every method."""

import dataclasses
import enum
import pickle
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.core.predictions import predict
from jaxreg.core.table import Table, Tabular
from jaxreg.inputs import (
    Argument,
    Forgotten,
    Part,
)
from jaxreg.losses import Binary, Labels, Loss, Unsaved, UnsavedWithLink, link_of
from jaxreg.runtime import from_host, is_concrete, may_pass_through_host, program, static_field
from jaxreg.shapes import Loaded, OneOrMore, Scalar, Values

_GROWING = frozenset({"df", "s", "bound", "step", "size", "components", "rank"})


class Status(enum.IntEnum):
    """How the solve for one model ended.

    Attributes:
        SOLVED: The objective is within the tolerance of its minimum.
        MAX_ITER: The solver ran out of steps, or of precision.
        INVALID: The input is bad, and the coefficients are NaN.
        NO_OPTIMUM: The loss keeps falling as some coefficients grow, as it does for separated
            classes. The coefficients are where the solver stopped.
    """

    SOLVED = 0
    MAX_ITER = 1
    INVALID = 2
    NO_OPTIMUM = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Tabular):
    """One linear model, or a path of them: an immutable pytree.

    Every array has the shape of `param` in front, and any `vmap` axes in front of that.

    Attributes:
        coef: (..., p), or (..., p, K) for K outputs, in the units of the data.
        intercept: (...) or (..., K).
        param: The complexity parameter of each model.
        df: Degrees of freedom without the intercept, summed over outputs.
        rss: The weighted residual sum of squares on the training data, summed over outputs.
        status: A `Status` for each model.
        n_iter: The solver's steps.
        gap: For a convex penalty, the duality gap over the null model's objective; NaN for a
            method that has none.
        details: Further arrays for each model, listed in the method's documentation.
        names: The column names, if X was a data frame.
        method, param_name: The names of the method and of its third argument.
        loss, penalty: What was minimised, with each scalar field shaped like `param`. Fields that
            are arrays are not kept. None where there is no penalty, or none was recorded.
        parameter: The range of the third argument, and which way it adds complexity.
        labels: The classes as y named them, if not by number; see `classes`.
        has_offset: Whether it was made with an offset.
    """

    coef: Array
    intercept: Array
    param: Array
    df: Array
    rss: Array
    status: Array
    n_iter: Array
    gap: Array
    details: dict[str, Array] = dataclasses.field(default_factory=dict)
    names: tuple[str, ...] | None = static_field(None)
    method: str = static_field("fit")
    param_name: str = static_field("param")
    loss: Loss | None = None
    penalty: Part | None = None
    parameter: Argument | None = dataclasses.field(default=None, metadata={"static": True})
    labels: Labels | None = dataclasses.field(default=None, metadata={"static": True})
    has_offset: bool = static_field(False)

    @classmethod
    def from_coef(
        cls,
        coef: Values,
        X: Values,
        y: Values,
        *,
        param: OneOrMore | None = None,
        intercept: OneOrMore | None = None,
        weights: Values | None = None,
    ) -> "Fit":
        """A fit for your own estimator, which the rest of the library can then use.

        `df` counts the non-zero coefficients, and `rss` comes from the residuals. A model that is
        not finite has the status `INVALID`.

        Args:
            coef: (p,) or (L, p), in the units of X; with a last axis of K if y is (n, K).
            X, y, weights: The training data.
            param: Each model's parameter. The default numbers the models from 0.
            intercept: A scalar, or one for each model and output. None gives each model the one
                that leaves its residuals with a weighted mean of zero.

        >>> fit = Fit.from_coef([2.0], [[0.0], [1.0]], [1.0, 3.0])
        >>> print(fit.intercept, fit.rss)
        1.0 0.0
        """
        from jaxreg.core.given import fit_of

        return fit_of(coef, X, y, param, intercept, weights)

    @property
    def link(self) -> str:
        """The scale of `predict`: "identity", "logit", "log", …, or "custom" for a `Loss.mean`."""
        return link_of(self.loss)

    @property
    def converged(self) -> Array:
        """Whether each model was solved."""
        return self.status == Status.SOLVED.value

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading shape: () for one model, (L,) for a path of L."""
        return self.status.shape

    @property
    def classes(self) -> Loaded | None:
        """The labels of a loss for classes, in order; of two, the later is the event."""
        if self.labels is not None:
            return np.array(self.labels)
        if isinstance(self.loss, Binary):
            both = jnp.stack([jnp.asarray(self.loss.low), jnp.asarray(self.loss.high)], -1)
            if (
                not is_concrete(both)
                or len(distinct := np.unique(np.reshape(both, (-1, 2)), axis=0)) > 1
            ):
                return both
            return distinct[0].astype(int) if (distinct % 1 == 0).all() else distinct[0]
        return np.arange(self.coef.shape[-1]) if self.loss and self.loss.couples_outputs else None

    def predict(
        self, X: Values, *, kind: str = "link", offset: Values | float | None = None
    ) -> Array:
        """Predictions, (..., rows) or (..., rows, K). A frame's columns are matched by name.

        Args:
            kind: "link" is `X @ coef + intercept + offset`. "response" gives means or
                probabilities, and "class" gives labels, in a NumPy array.
            offset: A value for each row, or one for all. A fit that was made with one needs it.
        """
        return predict(self, X, kind, offset)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("This Fit is one model, not a path, so it has no length.")
        return self.shape[0]

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator["Fit"]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Scalar | int) -> "Fit":
        """The model or models at `index` of the leading axes."""
        if isinstance(index, int | np.integer) and not -len(self) <= index < len(self):
            raise IndexError(f"There is no model {index} in a path of {len(self)}.")
        # Indexing the positions keeps an index from reaching the axes of the coefficients.
        parts = index if isinstance(index, tuple) else (index,)
        grid = np if all(map(is_concrete, parts)) else jnp
        positions = grid.arange(self.status.size).reshape(self.shape)[index]
        fit = without_stale_parts(self)
        if grid is np and may_pass_through_host(fit):
            return from_host(_taken(jax.tree.map(np.asarray, fit), positions))
        return _take(fit, positions)

    def __getstate__(self) -> dict[str, Any]:
        # A fit opens wherever jaxreg does, whether or not its user's classes can be found there.
        parts = {name: _packed(getattr(self, name)) for name in ("loss", "penalty")}
        return {**vars(self), **parts}

    def __setstate__(self, state: dict[str, Any]) -> None:
        parts = {name: _unpacked(state.get(name)) for name in ("loss", "penalty")}
        vars(self).update(state, **parts)

    def _title(self) -> str:
        if not self.shape:
            summary = f"df={self.df:.4g}, rss={self.rss:.4g}, {Status(int(self.status)).name}"
            param = f"{self.param_name}={_shown(self.param)}, " if self.param_name else ""
            return f"{self.method}: {param}{summary}"
        failed = int(np.count_nonzero(self.status))
        outcome = f"{failed} not solved" if failed else "all solved"
        return f"{self.method}: {' x '.join(map(str, self.shape))} models, {outcome}"

    def _table(self) -> Table:
        coef, intercept = np.asarray(self.coef), np.asarray(self.intercept)
        axis = len(self.shape)
        names = self.names or [f"x{j}" for j in range(coef.shape[axis])]
        several = coef.ndim > axis + 1
        if not self.shape:
            values = np.concatenate([intercept[None], coef]).reshape(len(coef) + 1, -1)
            headers = [f"y{k}" for k in range(values.shape[1])] if several else ["coef"]
            return Table(headers, list(values.T), ["(intercept)", *names])
        suffixes = [f":y{k}" for k in range(coef.shape[-1])] if several else [""]
        terms = [name + suffix for name in ("(intercept)", *names) for suffix in suffixes]
        models = self.status.size
        values = np.concatenate([intercept.reshape(models, -1), coef.reshape(models, -1)], axis=1)
        summaries = [np.ravel(column) for column in (self.param, self.df, self.rss)]
        labels = list(np.ndindex(self.shape)) if axis > 1 else range(models)
        return Table(
            [self.param_name or "param", "df", "rss", *terms], [*summaries, *values.T], labels
        )


def shrinks(fit: Fit) -> bool | None:
    """Whether a larger `param` gives a simpler model; None if that is not known."""
    if fit.parameter is not None and fit.parameter.name == fit.param_name:
        return fit.parameter.shrinks
    # A fit that a user has built or renamed describes nothing, so its name is read by convention.
    return True if fit.param_name == "lam" else False if fit.param_name in _GROWING else None


def without_stale_parts(fit: Fit) -> Fit:
    """Drops the scalars of a loss or penalty that a user's change of the path has left behind."""
    stale = {
        name: getattr(fit, name).blank()
        for name in ("loss", "penalty")
        if any(jnp.shape(leaf) != fit.shape for leaf in jax.tree.leaves(getattr(fit, name)))
    }
    return dataclasses.replace(fit, **stale) if stale else fit


def _shown(param: Array) -> str:
    """A value, or the range of those that the outputs have."""
    return f"{param.min():.4g} to {param.max():.4g}" if np.ndim(param) else f"{param:.4g}"


def _packed(part: Part | None) -> Part | tuple[bytes, Part] | None:
    if part is None or part.is_built_in:
        return part
    stand_in: Part = Forgotten()
    if isinstance(part, Loss):
        stand_in = Unsaved() if link_of(part) == "identity" else UnsavedWithLink()
    try:
        return pickle.dumps(part), stand_in
    except (pickle.PicklingError, AttributeError, TypeError):
        return stand_in


def _unpacked(stored: Part | tuple[bytes, Part] | None) -> Part | None:
    if not isinstance(stored, tuple):
        return stored
    try:
        return pickle.loads(stored[0])
    except (ImportError, AttributeError):
        return stored[1]


def _taken(fit: Fit, positions: Array) -> Fit:
    axes = len(fit.shape)
    return jax.tree.map(
        lambda leaf: leaf.reshape(fit.status.size, *leaf.shape[axes:])[positions], fit
    )


_take = program()(_taken)
