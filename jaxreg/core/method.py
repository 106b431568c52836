"""The one route from a user's call to a `Fit`: check, prepare, solve, restore units, report."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxreg.core.attempts import Attempts
from jaxreg.core.fit import Fit, Status
from jaxreg.core.grids import Grid
from jaxreg.core.padding import GRID_LENGTH, Padding, Pads, is_repeated, may_pad
from jaxreg.core.problem import GramProblem
from jaxreg.core.program import Inputs, run
from jaxreg.core.solution import Solution
from jaxreg.core.solving import Effort
from jaxreg.designs import Design
from jaxreg.inputs import (
    Argument,
    Data,
    Part,
    Summarised,
    align_columns,
    align_to_columns,
    check_count,
    check_flag,
    check_magnitudes,
    check_values,
    column_names,
    load_data,
    small_weights,
    warn,
)
from jaxreg.runtime import is_concrete, repeated
from jaxreg.shapes import Keywords, Number, OneOrMore, Options, Values

__all__ = ["Method", "Solution"]

NO_OPTIMUM = (
    "the loss keeps falling as unpenalised coefficients grow, because they separate the classes or "
    "the zero counts, or because y has only one class"
)


class ConvergenceWarning(UserWarning):
    """A solver stopped before it reached its tolerance."""


@dataclasses.dataclass(frozen=True, eq=False)
class Method:
    """Describes a regression method; calling it fits.

    Attributes:
        name: The public function's name.
        param: The third argument, or None if there is none.
        solve: `(problem, path, **arguments, **static) -> Solution`, with `path` of shape (L,).
        default_path: `(problem, **arguments, **static) -> path`. It sees every output at once.
        arguments: The numeric keywords to check. Other keywords pass through as pytrees, and so
            does None.
        uses_gram: `(rows, p, **static) -> bool`: whether to hand over a `GramProblem`.
        check: `(data, names, path, arguments, static)`. Runs on the host before the solve, and
            raises for what only this method forbids, such as a size beyond its limit.
        joint: Whether `solve` takes all outputs at once. It then always gets y as (rows, K).
            Otherwise it is mapped over the outputs and gets y as (rows,).
        differentiable: Whether `solve` has correct derivatives. If not, asking for one raises.
        center_y: False for a loss whose intercept is not the mean of y.
        remedy: What the warning suggests when a solve does not converge.
        retry: Changes to `static` with which an eager call that did not converge tries again.
            Float32 models that are `doubtful` go to float64 first.
        invalid: What the error says when `solve` returns `valid=False`: the cause and the remedy.
        gram_serves: `(GramProblem) -> bool`. Where it is False, `solve` gets the rows instead.
        second_look: `(GramProblem, rows, *models) -> bool`, a cheap test that may spare the rows'
            factorisation. Before an audit, `models` is the coefficients, their gaps and `tol`.
        audit: `(rows, path, evidence, **arguments, **static) -> (L,)`: how far each objective may
            be above its minimum, relatively. It runs only if `solve` calls some model doubtful.
        refine: `(data, fit, intercept) -> Fit`, for a path that `solve` calls doubtful.
        careful: Changes to `static` for an eager float64 call that round-off has defeated. A
            float32 call is solved again in float64 instead.
        penalty: The penalty whose conditions the fit meets. A keyword of this name replaces it.
            It and a `loss` get their fields from the other keywords.
        matrix_free: Whether `solve` takes a `Design` as it is, or `(options, design) -> bool`.
            Otherwise that is formed.
        compressible: Whether compressed rows give the same fit, and give it sooner.
        pads: What a small eager call may add to its input, or `(arguments, static) -> Pads`.
    """

    name: str
    param: Argument | None
    solve: Callable[..., Solution]
    default_path: Callable[..., Array] | None = None
    arguments: Sequence[Argument] = ()
    uses_gram: Callable[..., bool] | None = None
    check: Callable[..., None] | None = None
    joint: bool = False
    differentiable: bool = False
    center_y: bool = True
    remedy: str = "Raise max_iter, or use float64."
    retry: Options | None = None
    invalid: str = "Its options do not suit the data; see its documentation."
    gram_serves: Callable[[GramProblem], Array] | None = None
    second_look: Callable[..., Array] | None = None
    audit: Callable[..., Array] | None = None
    refine: Callable[[Data, Fit, bool], Fit] | None = None
    careful: Options | None = None
    penalty: Part | None = None
    matrix_free: bool | Callable[[Options, Design], bool] = False
    compressible: bool = False
    pads: Pads | Callable[[Options, Options], Pads] = Pads.NOTHING

    def __call__(self, X: Values, y: Values, param: OneOrMore | None = None, **options: Any) -> Fit:
        """Fits; see `call_as`."""
        return self.call_as(self.name, X, y, param, **options)

    def call_as(
        self,
        name: str,
        /,
        X: Values,
        y: Values,
        param: OneOrMore | None = None,
        *,
        weights: Values | None = None,
        intercept: bool = True,
        standardize: bool = True,
        static: Options | None = None,
        n_lam: int = GRID_LENGTH,
        lam_min_ratio: Number | None = None,
        **arguments: Any,
    ) -> Fit:
        """Fits under this name. `static` holds the hashable options that select what is compiled.

        If `in_slices` is among the keywords, an eager call gives that function its data and its
        program, to call until a long search ends. `n_lam` and `lam_min_ratio` reshape a geometric
        default grid.
        """
        in_slices = arguments.pop("in_slices", None)
        moments, defers = (X.moments, X.defers) if isinstance(X, Summarised) else (None, False)
        lazy: Any = self.matrix_free
        lazy = functools.partial(lazy, {**arguments, **(static or {})}) if callable(lazy) else lazy
        data, names = load_data(X, y, weights, lazy)
        dtype, p = data.X.dtype, data.X.shape[1]
        if arguments.get("init") is not None and column_names(arguments["init"]) is not None:
            start = align_to_columns("init", arguments["init"], names)
            arguments["init"] = align_columns("init", start, column_names(y), "y")
        if self.param is not None and param is not None:
            param = self.param.load(param, dtype, names, p)
        for argument in self.given(arguments):
            arguments[argument.name] = argument.load(arguments[argument.name], dtype, names, p)
        static, grid = dict(static or {}), None
        if (
            check_count("n_lam", n_lam) != GRID_LENGTH or lam_min_ratio is not None
        ) and param is None:
            param, grid = np.ones(n_lam, dtype), Grid.of(n_lam, lam_min_ratio, dtype)
        if self.check is not None:
            self.check(data, names, param, arguments, static)
        flags = check_flag("intercept", intercept), check_flag("standardize", standardize)
        inputs = Inputs(data, param, arguments, moments, grid)
        if isinstance(X, Summarised) and X.path_only:
            return run(self, Effort.PATH_ONLY, flags, tuple(static.items()), inputs).fit
        padding, padded = self._padded(inputs, static)
        # A fallback may run to its cap at each λ, so it is not worth repeating on added ones.
        stretched = padding is not None and (padding.models or 0) > 4 * np.prod(padding.real_path)
        attempts = Attempts(self, flags, static, padded, in_slices, defers)
        fit, status, _ = found = attempts.checked() if stretched else attempts.solved()
        if stretched and found.is_unsolved:
            fit, status, _ = dataclasses.replace(attempts, inputs=inputs).solved()
        elif padding is not None:
            fit = padding.stripped(fit)
            status = np.asarray(fit.status)
        invalid = status is not None and (status == Status.INVALID).any()

        # The compiled code has looked at every value, so the host only explains a failure.
        if status is None or invalid:
            check_values(data, names)
            for argument in self.given(arguments):
                argument.check(arguments[argument.name], names)
            if self.param is not None and param is not None:
                self.param.check(param)
        if invalid and is_concrete(fit.coef):
            check_magnitudes(data, names, intercept)
            raise ValueError(
                f"{name} cannot fit this data. {self.invalid}{small_weights(data.weights)}"
            )
        if status is not None and status.any():
            self._warn(name, status)
        return dataclasses.replace(fit, names=names, method=name)

    def given(self, arguments: Options) -> list[Argument]:
        """Those of the numeric keywords that have a value."""
        return [a for a in self.arguments if arguments.get(a.name) is not None]

    def _padded(self, inputs: Inputs, static: Keywords) -> tuple[Padding | None, Inputs]:
        """The inputs in a standard shape, unless they are large, traced or often repeated."""
        data, param, arguments, moments, grid = inputs
        pads = self.pads if isinstance(self.pads, Pads) else self.pads(arguments, static)
        if not pads or moments is not None or not may_pad(data, param, arguments):
            return None, inputs
        path = (GRID_LENGTH,) if param is None else param.shape
        if is_repeated((self, data.X.shape, data.y.shape, path)):
            return None, inputs
        described = self.given(arguments)
        if any(a.shape == "any" and arguments[a.name].ndim > 1 for a in described):
            pads &= ~Pads.COLUMNS
        padding = Padding.of(pads, data, path)
        if padding.models is not None and grid is None and Pads.DEFAULT in pads:
            grid = Grid.of(GRID_LENGTH, None, data.y.dtype)._replace(wanted=np.bool_(param is None))
            param = np.ones(1, data.y.dtype) if param is None else param
        if padding.models is not None and param is not None:
            param = repeated(np.ravel(param), padding.models)
        arguments = padding.arguments(arguments, described)
        return padding, Inputs(padding.data(data), param, arguments, None, grid)

    def _warn(self, name: str, status: np.ndarray) -> None:
        if unsolved := np.count_nonzero(status == Status.MAX_ITER):
            warn(
                f"{name} did not converge for {unsolved} of {status.size} "
                f"models; see the fit's status and gap. {self.remedy}",
                ConvergenceWarning,
            )
        if unbounded := np.count_nonzero(status == Status.NO_OPTIMUM):
            warn(
                f"{name} has no optimum for {unbounded} of {status.size} models: "
                f"{NO_OPTIMUM}. Give every column a convex penalty and a positive lam.",
                ConvergenceWarning,
            )


class Description(NamedTuple):
    """What cross-validation and tuning may know of one of jaxreg's own functions.

    Attributes:
        method_for: The `Method` that it calls, given its keywords.
        leave_one_out: Takes the same arguments, and gives each output's exact leave-one-out error.
            With `by_row` it gives the fit, whose details hold each output's `rss` and, as
            `left_out`, those errors if it is False, and each row's residuals if it is True.
    """

    function: Callable[..., object]
    method_for: Callable[[Options], Method]
    leave_one_out: Callable[..., Any] | None


def describe(
    function: Callable[..., object],
    method: Method | Callable[[Options], Method],
    leave_one_out: Callable[..., Any] | None = None,
) -> None:
    """Records on a public function which method it calls."""
    method_for = (lambda _: method) if isinstance(method, Method) else method
    vars(function)["description"] = Description(function, method_for, leave_one_out)


def description_of(function: object) -> Description | None:
    """None for a user's function, even one that has copied the attributes of what it wraps."""
    found = getattr(function, "description", None)
    return found if isinstance(found, Description) and found.function is function else None
