"""Carries a function and its options through `jit`, so that new numbers never recompile."""

import dataclasses
import functools
import inspect
import numbers
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.core import Fit, Method, Moments, description_of, without_stale_parts
from jaxreg.designs import Sparse
from jaxreg.inputs import (
    Data,
    Part,
    Summarised,
    align_matrix,
    align_to_columns,
    column_names,
    has_row_labels,
    is_static,
    load_data,
    unknown_keyword,
    with_fields,
)
from jaxreg.losses import LOSSES, Labels, Loss, load_by_row, load_loss, load_response
from jaxreg.runtime import MAX_ELEMENTS, is_concrete, is_eager, static_field
from jaxreg.shapes import Keywords, OneOrMore, Options, PyTree, Values

# Floats and JAX arrays are traced and all else is static, except for these options.
_ALWAYS_STATIC = frozenset({"groups", "force"})
_BY_COLUMN = frozenset({"penalty_factor", "lower", "upper", "init"})
_ALWAYS_TRACED = frozenset(
    {"penalty_factor", "group_weights", "lower", "upper", "l1_ratio", "phi", "init"}
)


class Constant:
    """Holds any value, a list or an array included, and compares by its contents."""

    def __init__(self, value: Any) -> None:
        self.value, self._key = value, _key(value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple[Any, ...]:
        return Constant, (self.value,)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and self._key == other._key


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Bound:
    """A function with keywords, as a pytree whose leaves are the numbers among them."""

    traced: list[Any]
    rest: Constant = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, function: Callable[..., PyTree], keywords: Mapping[str, Any]) -> "Bound":
        """Binds `keywords`. A `functools.partial` is opened, since each new one would recompile."""
        function, keywords = unwrap(function, keywords)
        static = {name: keywords.pop(name) for name in sorted(_ALWAYS_STATIC & set(keywords))}
        leaves, tree = jax.tree.flatten({k: _as_numbers(k, v) for k, v in keywords.items()})
        traced = [leaf if _is_traced(leaf) else None for leaf in leaves]
        fixed = [None if _is_traced(leaf) else leaf for leaf in leaves]
        return cls(traced, Constant((function, static, tree, fixed)))

    @property
    def function(self) -> Callable[..., Any]:
        """The function itself."""
        return self.rest.value[0]

    @property
    def keywords(self) -> Keywords:
        """The keywords that were bound."""
        _, static, tree, fixed = self.rest.value
        leaves = [a if b is None else b for a, b in zip(self.traced, fixed, strict=True)]
        return {**static, **jax.tree.unflatten(tree, leaves)}

    def with_keywords(self, **changed: Any) -> "Bound":
        """The same function with these keywords changed."""
        return Bound.of(self.function, {**self.keywords, **changed})

    def frozen(self) -> "Bound":
        """The same with every keyword static, for a function that reads them in Python."""
        return Bound([], Constant((self.function, self.keywords, jax.tree.structure({}), [])))

    def __call__(self, *args: Any, **more: Any) -> Any:
        return self.function(*args, **{**self.keywords, **more})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Call:
    """A method with its options, ready to be fitted to any weighting of the data.

    Attributes:
        names: The names of the columns of X.
        param_name: The name of the method's third argument, if its signature shows one.
        defers: Whether a built-in method may leave a fit unchecked, to save compiling.
        labels: The classes that y's codes stand for.
    """

    method: Bound
    names: tuple[str, ...] | None = static_field(None)
    param_name: str | None = static_field(None)
    defers: bool = static_field(False)
    labels: Labels | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def built_in(self) -> bool:
        """Whether the method is jaxreg's own, which can take moments in place of rows."""
        return description_of(self.method.function) is not None

    @property
    def described(self) -> Method | None:
        """What a built-in method says of itself, with these options."""
        description = description_of(self.method.function)
        return description and description.method_for(self.method.keywords)

    def apply(
        self, data: Data, moments: Moments | None, param: OneOrMore | None, **options: Any
    ) -> Any:
        """What the method returns. `moments`, if given, are those of `data`."""
        (X, y, weights), options = data, self.options_with(options)
        if "weights" in options:
            weights, moments = options.pop("weights"), None
        if not self.built_in:
            weights = jnp.ones(len(X), X.dtype) if weights is None else weights
        elif moments is not None or self.names is not None or self.defers:
            X = Summarised(X, moments, self.names, self.defers)
        third = () if param is None and self.param_name is None else (param,)
        return self.method(X, y, *third, weights=weights, **options)

    def options_with(self, more: Options) -> Keywords:
        """The bound keywords and `more`, in which "penalty.name" sets that field of the penalty."""
        options = {**self.method.keywords, **more}
        for key in [key for key in more if "." in key]:
            part, name = key.split(".", 1)
            _check_field(key, options.get(part), name)
            options[part] = with_fields(options[part], {name: options.pop(key)})
        return options

    def deferring(self) -> "Call":
        """The same with `defers`, if the caller is eager and so can read the statuses."""
        return dataclasses.replace(self, defers=self.built_in and is_eager())

    def fit(
        self, data: Data, moments: Moments | None, param: OneOrMore | None, **options: Any
    ) -> Fit:
        """The method's fit, with the names of the columns."""
        fit = self.apply(data, moments, param, **options)
        if not isinstance(fit, Fit):
            raise TypeError(f"method must return a jaxreg.Fit, but returned {type(fit).__name__}.")
        fit = fit if self.built_in else without_stale_parts(fit)
        return dataclasses.replace(
            fit, names=self.names or fit.names, labels=self.labels or fit.labels
        )

    def default_path(self, data: Data, **options: Any) -> Array:
        """The third argument of the default path. A built-in method is not even traced for it."""
        if self.built_in:
            data = data._replace(X=Summarised(data.X, None, self.names, path_only=True))
            given = {"weights": data.weights, **self.options_with(options)}
            return self.method(*data[:2], None, **given).param
        return self.fit(data, None, None, **options).param


class Given(NamedTuple):
    """A user's method, data and third argument, read."""

    call: Call
    data: Data
    param: OneOrMore | None


def load_given(
    method: Callable[..., Fit],
    data: tuple[Values, Values, Values | None],
    param: OneOrMore | None,
    options: Options,
    lazy: bool = True,
) -> Given:
    """`load_data` and `load_call`. Labels, offset and strata are coded once for all fits."""
    (X, y, weights), labels = data, None
    method, options = unwrap(method, options)
    loss = options.get("loss")
    if isinstance(loss, Loss) or (isinstance(loss, str) and loss in LOSSES):
        response = load_response(load_loss(loss), y, weights)
        y, labels = response.y, response.labels
    loaded, names = load_data(X, y, weights, lazy)
    # A user's method may mean something else by these names, unless it takes one of our losses.
    ours = description_of(method) or isinstance(loss, str)
    by_row = (
        options
        if ours
        else {k: v for k, v in options.items() if k == "offset" and hasattr(v, "iloc")}
    )
    call, param = load_call(method, param, {**options, **load_by_row(by_row, X, y)}, names)
    call = dataclasses.replace(call, labels=labels)
    if isinstance(loaded.X, Sparse) and not _takes_sparse(call, loaded, param):
        loaded = load_data(X, y, weights)[0]
    return Given(call, loaded, param)


def _takes_sparse(call: Call, data: Data, param: OneOrMore | None) -> bool:
    """A user's method gets an array, unless it works on a `Design`, as by passing X to ours."""
    if call.described:
        return bool(call.described.matrix_free)
    try:
        jax.eval_shape(lambda data: call.apply(data, None, param), data)
    except Exception:
        # If X cannot be formed either, the real call's error says more than that would.
        return data.X.size > MAX_ELEMENTS
    return True


def load_call(
    method: Callable[..., Fit],
    param: OneOrMore | None,
    options: Options,
    names: tuple[str, ...] | None,
) -> tuple[Call, Any]:
    """The call, and its third argument, which may have been given by name among the options."""
    if not callable(method):
        raise TypeError(
            f"method must be a function such as jaxreg.lasso, not {type(method).__name__}. It "
            "comes first, before X and y."
        )
    function, options = unwrap(method, options)
    if "weights" in options:
        raise TypeError("weights must not be bound to the method. Pass them beside X and y.")
    if not accepts(function, "weights"):
        raise TypeError(
            "method must take a weights keyword, because a fold leaves rows out by giving them "
            "weight 0. Write it as method(X, y, param, weights=None)."
        )
    param_name = _third_name(function)
    if param_name in options:
        if param is not None:
            raise TypeError(f"{param_name} is given twice: as the third argument and by name.")
        param = options.pop(param_name)
    if "loss" in options and not accepts(function, "loss"):
        raise TypeError("This method takes no loss. To choose the held-out loss, pass error=.")
    options = {name: _without_index(name, value, names) for name, value in options.items()}
    call = Call(Bound.of(function, options), names, param_name)
    check_keywords(call, options)
    return call, param


def with_progress(
    method: Callable[..., Fit], options: Options, progress: bool | None, **more: object
) -> Options:
    """`options`, with `progress` and `more` where a user's method has options of those names."""
    function, given = unwrap(method, {})[0], {"progress": progress, **more}
    if not callable(function) or description_of(function):
        return options
    return {
        **options,
        **{k: v for k, v in given.items() if v is not None and accepts(function, k, True)},
    }


def check_keywords(call: Call, keywords: Iterable[str]) -> None:
    """Raises for a keyword that one of jaxreg's methods lacks, and says what to write instead."""
    function = call.method.function
    for keyword in keywords:
        if "." in keyword:
            call.options_with({keyword: None})
        elif call.built_in and not accepts(function, keyword):
            raise unknown_keyword(function, keyword)


def unwrap(function: Any, keywords: Options) -> tuple[Any, dict[str, Any]]:
    """The function inside any `functools.partial`, and all its keywords."""
    while isinstance(function, functools.partial) and not function.args:
        function, keywords = function.func, {**function.keywords, **keywords}
    return function, dict(keywords)


def accepts(function: Callable[..., PyTree], keyword: str, by_name: bool = False) -> bool:
    """Whether `function` takes `keyword`. With `by_name`, a `**kwargs` does not count."""
    return any(
        parameter.name == keyword or (parameter.kind is parameter.VAR_KEYWORD and not by_name)
        for parameter in inspect.signature(function).parameters.values()
    )


def _check_field(key: str, part: object, name: str) -> None:
    owner = key.split(".")[0]
    if not isinstance(part, Part):
        raise TypeError(
            f"{key!r} names a field of your own Penalty or Loss, so pass one as {owner}=. The "
            f"options of a built-in one go by their plain names, such as {name!r}."
        )
    numbers = [field for field in vars(part) if not is_static(part, field)]
    if name not in numbers:
        kind = "is static, so it cannot vary" if name in vars(part) else "does not exist"
        raise TypeError(f"{key!r} {kind}. The numbers of {type(part).__name__} are {numbers}.")


def _third_name(function: Callable[..., PyTree]) -> str | None:
    for third in list(inspect.signature(function).parameters.values())[2:3]:
        if third.kind <= third.POSITIONAL_OR_KEYWORD and third.name != "weights":
            return third.name
    return None


def _without_index(name: str, value: Any, names: Sequence[str] | None) -> Any:
    """A value labelled by X's columns as an array in their order, since a method sees no labels."""
    labels = column_names(value)
    if (
        names is not None
        and labels is not None
        and len(value) == len(names)
        and set(labels) == set(names)
    ):
        return np.asarray(align_matrix(name, value, names))
    if not hasattr(value, "to_numpy") or labels is not None:
        return value
    index = set(map(str, getattr(value, "index", ()))) if hasattr(value, "iloc") else set()
    if names is not None and (
        index == set(names) or (name in _BY_COLUMN and has_row_labels(value))
    ):
        return np.asarray(align_to_columns(name, value, names))
    # Any other labels may mean something to the method, such as the names of groups.
    return value


def _as_numbers(name: str, value: Any) -> Any:
    """A list of numbers as one array, and whole numbers as floats where they must be traced."""
    if isinstance(value, list | tuple) and value and all(map(_is_number, value)):
        whole = all(isinstance(item, numbers.Integral) for item in value)
        return value if whole and name not in _ALWAYS_TRACED else np.asarray(value, float)
    if name in _ALWAYS_TRACED and _is_number(value):
        return float(value)
    if name in _ALWAYS_TRACED and isinstance(value, np.ndarray) and value.dtype.kind in "iu":
        return value.astype(float)
    return value


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _is_traced(leaf: Array) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind == "f"
    return isinstance(leaf, float | jax.Array)


def _key(value: object) -> tuple[Any, Hashable]:
    contents: Hashable
    if hasattr(value, "items"):
        contents = tuple((_key(name), _key(item)) for name, item in value.items())
    elif isinstance(value, list | tuple):
        contents = tuple(map(_key, value))
    elif hasattr(value, "__array__") and is_concrete(value):
        array = np.asarray(value)
        items = tuple(map(_key, array.flat)) if array.dtype == object else array.tobytes()
        contents = array.dtype.str, array.shape, items
    elif isinstance(value, set):
        contents = frozenset(value)
    elif isinstance(value, Hashable):
        contents = value
    else:
        # The Constant keeps the value alive, so no other object can take its id.
        contents = id(value), _key(getattr(value, "__dict__", None))
    return type(value), contents
