"""A generator at one setting, as a pytree whose leaves are the numbers that never recompile."""

import dataclasses
import functools
import inspect
import math
import numbers
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg.inputs import unknown_keyword
from jaxreg.runtime import static_field
from jaxreg.selection.call import Bound, unwrap
from jaxreg.shapes import Key, Loaded, Options, PyTree
from jaxreg.studies._generators import Recipe, Simulation, recording, simulate
from jaxreg.studies._population import Covariance, Population, Sampled
from jaxreg.studies._trial import Trial

Generator = Callable[..., Sequence[Loaded]]

# Where Σ is not known, the risk is a mean over at least this many fresh rows.
_TEST_ROWS = 1000
# Keys are derived far from the small numbers that a generator's own `split` or `fold_in` uses.
_SPARE, _FRESH = 2**31 - 1, 2**30


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Simulated:
    """`simulate`, whose further rows are fresh data from the same model."""

    recipe: Recipe
    validates: bool = static_field(True)

    def __call__(self, key: Key) -> Trial:
        n = self.recipe.n
        data = dataclasses.replace(self.recipe, n=n * (1 + self.validates)).draw(key)
        return _trial(data, n, data.X[n:], data.y[n:], self.validates, key, self.recipe.population)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Generated:
    """A user's generator. Fresh rows come from other keys if its truth is `fixed`, or from n."""

    generate: Bound
    validates: bool = static_field(True)
    fixed: bool = static_field(True)

    def __call__(self, key: Key) -> Trial:
        data, population = _call(self.generate, key)
        n, draws = len(data.X), self.draws(len(data.X), population)
        X, y = data.X[:0], data.y[:0]
        if draws and self.fixed:
            keys = jax.vmap(lambda i: jax.random.fold_in(key, _FRESH + i))(jnp.arange(draws))
            stacked = lax.map(lambda key: _call(self.generate, key)[0], keys)
            X, y = lax.collapse(stacked.X, 0, 2), lax.collapse(stacked.y, 0, 2)
        elif draws:
            data, population = _call(self.generate, key, n=n * (1 + draws))
            X, y = data.X[n:], data.y[n:]
        population = population or Sampled(X[n * self.validates :])
        return _trial(data, n, X, y, self.validates, key, population)

    def draws(self, n: int, population: Population | None) -> int:
        """How many further sets of n rows are needed."""
        return self.validates + (math.ceil(_TEST_ROWS / n) if population is None else 0)


Source = Simulated | Generated


def scalar_settings(generate: Generator) -> set[str]:
    """The settings that are known to take a single number or word."""
    own = unwrap(generate, {})[0] is simulate
    return set(inspect.signature(simulate).parameters) - {"coef"} if own else set()


def load_sources(
    generate: Generator, settings: Sequence[Options], key: Key, validates: bool
) -> list[Source]:
    """Checks the generator at each setting, and finds how to get fresh rows from it."""
    if not callable(generate):
        raise TypeError(f"generate must be a function such as studies.simulate, not {generate!r}.")
    if unwrap(generate, {})[0] is simulate:
        return [Simulated(_recipe(unwrap(generate, s)[1], key), validates) for s in settings]

    # Closed over, the arrays that a `partial` binds are not copied for each setting.
    def call(key: Key, /, **setting: object) -> Sequence[Loaded]:
        return generate(key, **setting)

    @functools.cache
    def plan(kind: jax.tree_util.PyTreeDef, types: tuple[object, ...]) -> tuple[bool, bool]:
        return _plan(bound, key, validates)

    sources: list[Source] = []
    for setting in settings:
        bound = Bound.of(call, setting)
        frozen, fixed = plan(jax.tree.structure(bound), tuple(map(np.shape, bound.traced)))
        sources.append(Generated(bound.frozen() if frozen else bound, validates, fixed))
    return sources


def _trial(
    data: Simulation, n: int, X: Array, y: Array, validates: bool, key: Key, population: Population
) -> Trial:
    """The first `n` rows of `data`, with as many of the fresh `X` and `y` if they are wanted."""
    X_fresh, y_fresh = (X[:n], y[:n]) if validates else (None, None)
    truth, spare = (data.coef, data.noise_variance), jax.random.fold_in(key, _SPARE)
    return Trial(data.X[:n], data.y[:n], *truth, X_fresh, y_fresh, spare, population)


def _recipe(setting: Options, key: Key) -> Recipe:
    signature = inspect.signature(simulate)
    for name in setting.keys() - (signature.parameters.keys() - {"key"}):
        raise unknown_keyword(simulate, name)
    for name in sorted({"n", "p"} - setting.keys()):
        raise TypeError(f'simulate needs {name} among the settings, as in {{"n": 100, "p": 10}}.')
    if isinstance(setting.get("coef"), numbers.Real):
        raise TypeError(
            "A list in settings holds values to try, so coef must be an array or a list of arrays."
        )
    arguments = signature.bind(key, **setting)
    arguments.apply_defaults()
    return Recipe.of(arguments.arguments)


def _plan(generate: Bound, key: Key, validates: bool) -> tuple[bool, bool]:
    """Whether the generator reads its numbers in Python, and whether every key has one truth."""
    frozen = False
    try:
        data, population = jax.eval_shape(_call, generate, key)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError):
        generate, frozen = generate.frozen(), True
        data, population = jax.eval_shape(_call, generate, key)
    if _ignores_key(lambda key: _call(generate, key)[0].y, key):
        raise ValueError(
            "generate's y does not depend on its key, so every replicate would be the same. It is "
            "traced once: draw from the key, with simulate or jax.random, and not with np.random."
        )
    n = data.X.shape[0]
    draws = Generated(generate, validates).draws(n, population)
    if not draws or _ignores_key(lambda key: _call(generate, key)[0][2:], key):
        return frozen, True
    if generate.keywords.get("n") == n:
        few, many = _call(generate, key)[0], _call(generate, key, n=n * (1 + draws))[0]
        if len(many.X) == n * (1 + draws) and all(
            a.shape == b.shape and np.allclose(a, b, atol=0, equal_nan=True)
            for a, b in zip(few[2:], many[2:], strict=True)
        ):
            return frozen, False
    raise ValueError(
        "compare needs fresh rows from the same model, but generate's coef or noise_variance "
        "changes with its key. Fix them, or take the number of rows from a setting named n, on "
        "which they do not depend."
    )


def _ignores_key(function: Callable[[Key], PyTree], key: Key) -> bool:
    """`vmap` refuses to leave a result unbatched if it depends on the batched argument."""
    try:
        jax.eval_shape(jax.vmap(function, out_axes=None), key[None])
    except (ValueError, NotImplementedError):
        return False
    return True


def _call(generate: Bound, key: Key, **changes: int) -> tuple[Simulation, Population | None]:
    """The data, and the distribution of its rows if the generator gave that or `simulate` did."""
    with recording() as simulated:
        parts = generate(key, **changes)
    if not isinstance(parts, Sequence) or len(parts) not in (4, 5):
        raise TypeError(
            "generate must return (X, y, coef, noise_variance), with the covariance of the columns "
            f"after them if it is known, but returned {type(parts).__name__}."
        )
    dtype = jnp.float32 if parts[0].dtype == jnp.float32 else jax.dtypes.canonicalize_dtype(float)
    X, y, coef, variance, *covariance = (jnp.asarray(part).astype(dtype) for part in parts)
    _check_shapes(X, y, coef, variance, *covariance)
    known = [population for rows, population in simulated if rows is parts[0]]
    population = Covariance(*covariance) if covariance else next(iter(known), None)
    return Simulation(X, y, coef, variance), population


def _check_shapes(X: Array, y: Array, *truth: Array) -> None:
    shapes, p = [part.shape for part in truth], X.shape[1:]
    if X.ndim != 2 or y.shape[:1] != X.shape[:1] or shapes != [p, (), p + p][: len(shapes)]:
        raise ValueError(
            "generate must return X (n, p), y (n,), coef (p,), a scalar noise_variance and perhaps "
            f"a covariance (p, p), but its shapes are {[X.shape, y.shape, *shapes]}."
        )
