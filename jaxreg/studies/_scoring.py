"""Picks one of a method's models, and measures it against the truth."""

import inspect
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.core import Fit, without_stale_parts
from jaxreg.inputs import check_choice
from jaxreg.losses import Cox, Squared
from jaxreg.selection.call import Bound, Call, accepts
from jaxreg.selection.cv.cross_validation import cross_validate
from jaxreg.selection.cv.curve import CrossValidation
from jaxreg.selection.errors import Rows, load_error
from jaxreg.shapes import Number, OneOrMore, PerModel, Scalar
from jaxreg.studies._trial import Trial

Metric = Callable[[Fit, Trial], Number]
Metrics = str | Sequence[str | Metric] | Mapping[str, str | Metric]
Selector = Callable[[Fit, Trial], Fit | Scalar | int]

_FOLDS = 10
_NAMED = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY


def _f_score(fit: Fit, trial: Trial) -> Scalar:
    chosen, real = fit.coef != 0, trial.coef != 0
    found, both = (chosen.sum() + real.sum()).astype(trial.X.dtype), (chosen & real).sum()
    # Choosing nothing is exactly right where there is nothing to find.
    return jnp.where(found > 0, 2 * both.astype(found.dtype) / jnp.maximum(found, 1), 1)


def _test_error(fit: Fit, trial: Trial) -> Scalar:
    return trial.risk(fit) + trial.noise_variance


METRICS: dict[str, Metric] = {
    "relative_risk": lambda fit, trial: trial.risk(fit) / trial.signal,
    "relative_test_error": lambda fit, trial: _test_error(fit, trial) / trial.noise_variance,
    "variance_explained": lambda fit, trial: (
        1 - _test_error(fit, trial) / (trial.signal + trial.noise_variance)
    ),
    "nonzero": lambda fit, trial: jnp.count_nonzero(fit.coef),
    "f_score": _f_score,
}
NEED_NOISE_VARIANCE = frozenset({"relative_test_error", "variance_explained"})


def load_metrics(metrics: Metrics) -> dict[str, Metric]:
    """The functions by name."""
    given = [metrics] if isinstance(metrics, str) or callable(metrics) else metrics
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        pairs = [(getattr(metric, "__name__", metric), metric) for metric in given]
    for _, metric in pairs:
        if not callable(metric):
            check_choice("A metric", metric, list(METRICS))
    names = [name for name, _ in pairs]
    if not names or not all(isinstance(n, str) for n in names) or len(set(names)) < len(names):
        raise ValueError(
            f"metrics must have distinct names, and at least one, but has {names}. Pass a dict "
            "from names to functions."
        )
    return {name: metric if callable(metric) else METRICS[metric] for name, metric in pairs}


def measure(name: str, metric: Metric, fit: Fit, trial: Trial) -> Scalar:
    """The metric of one model, as a float."""
    value = jnp.asarray(metric(fit, trial))
    if value.shape or jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise ValueError(
            f"The metric {name!r} must return one real number, not {value.dtype}{value.shape}."
        )
    return value.astype(jax.dtypes.canonicalize_dtype(float))


def choose(method: Callable[..., Fit], select: str | Selector, trial: Trial) -> tuple[Fit, Scalar]:
    """One model, and whether it was chosen soundly, among models that were all solved."""
    fit = _fit(method, trial.X, trial.y)
    if fit.coef.shape[len(fit.shape) :] != trial.coef.shape:
        raise ValueError(
            f"Each model must have coefficients of the true ones' shape {trial.coef.shape}, but a "
            f"Fit of shape {fit.shape} has coef of shape {fit.coef.shape}."
        )
    # To pass over a model that was not solved would flatter or wrong the method unseen.
    sound, path = fit.converged.all(), _flattened(fit)
    if callable(select):
        return _by_function(select, fit, trial, sound)
    if not fit.shape:
        return fit, sound
    if select == "cv":
        cv = _cross_validated(method, fit, trial)
        return cv.best, cv.converged.all() & jnp.isfinite(cv.mean.min())
    errors = trial.risk(path) if select == "oracle" else _validation_errors(path, trial)
    return path[jnp.argmin(errors)], sound & jnp.isfinite(errors.min())


def _fit(
    method: Callable[..., Fit], X: Array, y: Array, param: OneOrMore | None = None, **more: Array
) -> Fit:
    """Calls the method with no more than it needs, so that `lambda X, y: ...` is one too."""
    parameters = inspect.signature(method).parameters
    required = [name for name, p in parameters.items() if p.default is p.empty and p.kind in _NAMED]
    if "weights" in required:
        more = {"weights": jnp.ones(len(X), X.dtype), **more}
    needs_third = any(name != "weights" for name in required[2:])
    fit = method(X, y, *[param] * (needs_third or param is not None), **more)
    if not isinstance(fit, Fit):
        raise TypeError(
            f"A method must return a jaxreg.Fit, but returned {type(fit).__name__}. "
            "Wrap its coefficients with Fit.from_coef."
        )
    return without_stale_parts(fit)


def _flattened(fit: Fit) -> Fit:
    """All the models as one path."""
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[len(fit.shape) :]), fit)


def _by_function(select: Selector, fit: Fit, trial: Trial, sound: Scalar) -> tuple[Fit, Scalar]:
    path = _flattened(fit)
    choice = select(path, trial)
    if isinstance(choice, Fit) and not choice.shape:
        return choice, sound & choice.converged
    index = None if isinstance(choice, Fit) else jnp.asarray(choice)
    if index is None or index.shape or not jnp.issubdtype(index.dtype, jnp.integer):
        raise TypeError(f"select must return one model of the path or its position, not {choice}.")
    # JAX would clamp a position that is out of range.
    return path[index], sound & (index >= -len(path)) & (index < len(path))


def _validation_errors(path: Fit, trial: Trial) -> PerModel:
    """The loss that the method minimises, on the fresh rows."""
    X, y = trial.X_validation, trial.y_validation
    assert X is not None
    assert y is not None
    if path.loss is not None and not isinstance(path.loss, Squared):
        loss = jax.tree.map(lambda field: field[0], path.loss)
        call = Call(Bound.of(_fit, {"loss": loss}))
        error = load_error("cox" if isinstance(loss, Cox) else None, call)
        return error.total(path, error.coded(path, Rows(X, y, jnp.ones(len(y), y.dtype))))[0]
    if y.ndim > 1:
        raise ValueError(
            f"The method's Fit has no loss that scores a y of shape {y.shape}. Pass a function "
            'or "oracle" as select.'
        )
    return ((path.predict(X).astype(y.dtype) - y[None]) ** 2).sum(1)


def _cross_validated(method: Callable[..., Fit], fit: Fit, trial: Trial) -> CrossValidation:
    """A family becomes one path, and each of its rows gets the grid of the first."""

    def family(X: Array, y: Array, _: Array | None, weights: Array) -> Fit:
        grid = fit.param.reshape(-1, fit.shape[-1])[0]
        return _flattened(_fit(method, X, y, grid, weights=weights))

    if not accepts(method, "weights"):
        raise TypeError('For select="cv", write the method as method(X, y, param, weights=None).')
    path, folds = method if len(fit.shape) == 1 else family, min(_FOLDS, len(trial.X))
    return cross_validate(path, trial.X, trial.y, folds=folds, key=trial.key)
