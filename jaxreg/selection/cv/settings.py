"""The further options that are searched `over`, and the fit to all the data at each."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxreg.core import (
    Fit,
    pool_moments,
)
from jaxreg.inputs import (
    align_columns,
    align_to_columns,
    as_array,
    has_row_labels,
)
from jaxreg.runtime import (
    is_concrete,
    is_eager,
    map_batch,
    may_pass_through_host,
    program,
)
from jaxreg.selection.call import Call
from jaxreg.selection.cv.held_out import (
    Experiment,
)
from jaxreg.selection.leaks import traced_fit
from jaxreg.shapes import Keywords, Loaded, Options


def only_blends(call: Call, settings: Keywords) -> bool:
    """Whether the settings only mix finished fits, so that under `vmap` they share each solve."""
    arguments = call.described.arguments if call.described else ()
    return bool(settings) and set(settings) <= {a.name for a in arguments if a.blends}


def load_settings(
    over: Options | None,
    options: Options,
    param_name: str | None,
    dtype: DTypeLike,
    names: tuple[str, ...] | None,
) -> tuple[tuple[int, ...], dict[str, Any]]:
    """The length of each axis of `over`, and every combination of its values, flattened."""
    if over is not None and not isinstance(over, Mapping):
        raise TypeError(f'over must be a dict such as {{"l1_ratio": [0.5, 1.0]}}, not {over!r}.')
    values = {}
    for name, given in (over or {}).items():
        if name == param_name:
            raise TypeError(f"{name} is the method's own path. Pass its grid after y, not in over.")
        if name in options:
            raise TypeError(f"{name} is both in over and fixed as an option. Drop one.")
        label = f"over[{name!r}]"
        if name != "group_weights" and isinstance(given, list | tuple):
            given = [align_to_columns(label, value, names) for value in given]
        elif name != "group_weights":
            given = align_columns(label, given, names)
        if (
            isinstance(given, list | tuple)
            and name == "group_weights"
            and any(map(has_row_labels, given))
        ):
            raise TypeError(f"{label} cannot be labelled. Pass arrays in the groups' sorted order.")
        values[name] = as_array(label, given).astype(dtype)
        if values[name].ndim == 0 or values[name].size == 0:
            raise ValueError(f"over[{name!r}] must list the values to try, but is {given!r}.")
    axes = tuple(map(len, values.values()))
    positions = np.indices(axes).reshape(len(axes), math.prod(axes))
    return axes, {name: v[at] for (name, v), at in zip(values.items(), positions, strict=True)}


def fit_all(experiment: Experiment, param: Array | None, settings: Keywords) -> Fit:
    """The fit to all the data at each setting, stacked."""
    moments = None if experiment.moments is None else _pooled(experiment.moments)

    def fit(setting: Mapping[str, Any]) -> Fit:
        return experiment._replace(moments=moments).fit(param, setting)

    # Called directly, the method explains bad input in its own words.
    setting = {name: values[0] for name, values in settings.items()}
    direct = experiment.call.built_in or is_eager()
    first = fit(setting) if direct else traced_fit(experiment.call, experiment.data, param, setting)
    if len(first.shape) > 1:
        raise ValueError(
            f"method must return one model or one path, but its Fit has shape {first.shape}. "
            "Search a second parameter with over=."
        )
    if only_blends(experiment.call, settings):
        for argument in experiment.call.described.given(settings):  # type: ignore[union-attr]
            argument.check(settings[argument.name])
        return jax.vmap(fit)(settings)
    if settings and not is_concrete(first.coef):
        return map_batch(fit, settings)
    count = max(map(len, settings.values()), default=1)
    rest = [fit({name: values[i] for name, values in settings.items()}) for i in range(1, count)]
    if may_pass_through_host((first, rest)):
        return jax.tree.map(lambda *leaves: np.stack(leaves), first, *rest)
    return _stacked([first, *rest])


_pooled = program()(pool_moments)


@program()
def _stacked(fits: list[Fit]) -> Fit:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *fits)


def grid_of(path: Fit, param: Loaded | None, param_name: str | None) -> Array | None:
    """The third argument for each setting; None if the method has none, or chooses one model."""
    if param is None:
        return path.param if len(path.shape) > 1 else None
    arrays = np if is_concrete(param) else jnp
    return arrays.broadcast_to(param.astype(path.coef.dtype), (len(path), *param.shape))
