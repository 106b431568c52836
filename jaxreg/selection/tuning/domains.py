"""Maps constrained arguments to free coordinates, in which an optimiser can take any step."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.core import Method
from jaxreg.inputs import Argument
from jaxreg.runtime import is_concrete
from jaxreg.shapes import Loaded, Options

# A start on the end of an interval is moved this share of the way in.
_EDGE = 1e-3
_MAX_LOGIT = 14.0


class Domain(NamedTuple):
    """An interval. Its coordinate is a logit, a logarithm, or with no ends the value itself."""

    low: float
    high: float

    @property
    def ends(self) -> int:
        """How many of the ends are finite."""
        return math.isfinite(self.low) + math.isfinite(self.high)

    def coordinate(self, value: Array) -> Array:
        """Infinite for an element of a vector that is 0 or infinite, which then stays so."""
        if self.ends == 2:
            share = (value - self.low) / (self.high - self.low)
            return jax.scipy.special.logit(jnp.clip(share, _EDGE, 1 - _EDGE))
        if self.ends == 0:
            return value
        raw = jnp.log(value - self.low if math.isfinite(self.low) else self.high - value)
        # A scalar on the end could never move, so it starts one unit inside.
        return raw if value.ndim else jnp.where(jnp.isinf(raw), 0, raw)

    def value(self, raw: Array) -> Array:
        """The inverse of `coordinate`."""
        if self.ends == 2:
            return self.low + (self.high - self.low) * jax.nn.sigmoid(raw)
        if self.ends == 0:
            return raw
        return self.low + jnp.exp(raw) if math.isfinite(self.low) else self.high - jnp.exp(raw)

    def clip(self, raw: Array) -> Array:
        """Keeps a coordinate where its value and derivative are finite and inside the ends."""
        if self.ends == 0:
            return raw
        if self.ends == 2:
            return jnp.clip(raw, -_MAX_LOGIT, _MAX_LOGIT)
        info, end = jnp.finfo(raw.dtype), min(abs(self.low), abs(self.high))
        limit = 0.8 * math.log(float(info.max))
        return jnp.clip(raw, math.log(8 * end * float(info.eps)) if end else -limit, limit)

    def holds(self, value: Any) -> Loaded:
        """Whether every element is inside, ends included."""
        return ((value >= self.low) & (value <= self.high)).all()


_POSITIVE, _UNIT, _FREE = Domain(0, math.inf), Domain(0, 1), Domain(-math.inf, math.inf)
# These hold for a user's method too. A bound moves freely, so that it can come to rest at zero.
_KNOWN = {
    "lam": _POSITIVE,
    "penalty_factor": _POSITIVE,
    "weights": _POSITIVE,
    "df": _POSITIVE,
    "l1_ratio": _UNIT,
    "quantile": _UNIT,
    "group_weights": _POSITIVE,
    "lower": _FREE,
    "upper": _FREE,
}
_WHOLE = frozenset({"size", "components", "rank", "max_iter"})


def load_domains(init: Options, bounds: Options | None, method: Method | None) -> dict[str, Domain]:
    """The domain of each entry of `init`, after checking that it starts inside."""
    bounds = bounds or {}
    if not set(bounds) <= set(init):
        raise ValueError(f"bounds names {sorted(set(bounds) - set(init))}, which init does not.")
    described = () if method is None else (*method.arguments, *filter(None, [method.param]))
    known, domains = {a.name: Domain(a.low, a.high) for a in described} | _KNOWN, {}
    whole = _WHOLE | {argument.name for argument in described if argument.whole}
    for name, value in init.items():
        if name in whole and name not in bounds:
            raise ValueError(
                f"{name} is a whole number, so it has no gradient. Choose it with cross_validate."
            )
        natural = known.get(name)
        if name in bounds:
            domain = _load_bounds(name, bounds[name], natural or _FREE)
        else:
            signed = natural is None and is_concrete(value) and (np.asarray(value) <= 0).any()
            domain = natural or (_FREE if signed else _POSITIVE)
        Argument(f"init[{name!r}]", *domain, ends="[]").check(value)
        domains[name] = domain
    return domains


def _load_bounds(name: str, pair: object, natural: Domain) -> Domain:
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"bounds[{name!r}] must be a pair (low, high), not {pair!r}.")
    low = natural.low if pair[0] is None else max(float(pair[0]), natural.low)
    high = natural.high if pair[1] is None else min(float(pair[1]), natural.high)
    if not low < high:
        raise ValueError(f"bounds[{name!r}] leaves no valid values: it is {pair!r}.")
    return Domain(low, high)
