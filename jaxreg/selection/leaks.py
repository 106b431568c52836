"""Warns of a user's method that learns from the rows that it is told to leave out."""

import contextlib
import weakref
from typing import Any

import jax
import numpy as np
from jax.extend.core import Var

from jaxreg.core import ConvergenceWarning, Fit
from jaxreg.inputs import Data, warn, warning_as
from jaxreg.linalg import noticeable
from jaxreg.runtime import is_eager, trace_once
from jaxreg.selection.call import Call
from jaxreg.shapes import OneOrMore, Options

# One row in this many is left out of the trial fits.
_LEFT_OUT = 10
_cleared: weakref.WeakKeyDictionary[Any, set[Any]] = weakref.WeakKeyDictionary()


def check_leak(call: Call, data: Data, param: OneOrMore | None, options: Options) -> None:
    """Warns if the fit depends on the y of rows of weight 0. A method that passes is trusted."""
    if call.built_in:
        return
    try:
        cleared = _cleared.setdefault(call.method.function, set())
    except TypeError:
        cleared = set()
    # Only a hash is kept, since the options hold the function, which must be free to go.
    case = hash(call.method.rest)
    # A method that cannot fit the trial explains itself better in the real call.
    with contextlib.suppress(TypeError, ValueError):
        if not is_eager():
            traced_fit(call, data, param, options)
        elif case not in cleared and _learns_from_left_out(call, data, param, options):
            _warn()
        else:
            cleared.add(case)


def traced_fit(call: Call, data: Data, param: OneOrMore | None, options: Options) -> Fit:
    """`call.fit` under a transformation. With no values to try, it looks for any use of weights."""
    weights = np.ones(len(data.X), data.X.dtype) if data.weights is None else data.weights
    fit, closed, _ = trace_once(
        lambda weights: call.fit(data._replace(weights=weights), None, param, **options), weights
    )
    reached = set(closed.jaxpr.invars)
    for step in closed.jaxpr.eqns:
        if any(isinstance(variable, Var) and variable in reached for variable in step.invars):
            reached.update(step.outvars)
    coef = closed.jaxpr.outvars[0]
    if not (isinstance(coef, Var) and coef in reached):
        _warn()
    return fit(weights)


def _warn() -> None:
    warn(
        "The method ignores its weights, at least in part: it learns from rows of weight 0. Rows "
        "are held out by that weight, so their errors will be too small. Pass weights on to every "
        "step that looks at y.",
        UserWarning,
    )


def _learns_from_left_out(
    call: Call, data: Data, param: OneOrMore | None, options: Options
) -> bool:
    y = np.asarray(data.y)
    weights = np.ones(len(y), y.dtype) if data.weights is None else np.array(data.weights)
    # The rows with the least and the greatest y trade them, which any use of them would show.
    order, count = np.argsort(y.reshape(len(y), -1)[:, 0]), max(len(y) // (2 * _LEFT_OUT), 1)
    rows, traded = np.append(order[:count], order[-count:]), y.copy()
    weights[rows], traded[rows] = 0, y[rows[::-1]]

    def coef(y: np.ndarray) -> np.ndarray:
        trial = Data(data.X, jax.device_put(y), jax.device_put(weights))
        with warning_as({ConvergenceWarning: None}):
            return np.asarray(call.fit(trial, None, param, **options).coef)

    before = coef(y)
    return bool(np.abs(coef(traded) - before).max() > noticeable(y) * np.abs(before).max())
