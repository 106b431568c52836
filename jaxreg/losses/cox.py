"""Cox's partial likelihood, with strata, late entry, and Efron's or Breslow's rule for ties."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxreg.inputs import with_fields
from jaxreg.linalg import epsilon, smallest_square
from jaxreg.losses.base import Likelihood
from jaxreg.runtime import loops, static_field
from jaxreg.shapes import Flag, Loaded, PerRow, Scalar

TIES = ("efron", "breslow")
# Stirling's series is exact to round-off once its argument is moved up by this much.
_SHIFT = 10
_STIRLING = (0, 1 / 12, 0, -1 / 360, 0, 1 / 1260, 0, -1 / 1680, 0, 1 / 1188, 0, -691 / 360360)


class RiskSets(NamedTuple):
    """Who is at risk when, as a list of changes by stratum and then by falling time.

    A row is added at its stop, and if it has a start, is taken out there.

    Attributes:
        rows, signs: Each change's row, and whether it adds or removes it.
        in_stratum, in_tie: How many changes come before each in its stratum, and at its time.
        ends: (n,), the last change of the risk set at each row's stop.
        tied: (n,), how many events there are at each row's stop.
        spent: (n,), Efron's correction for them if they were the whole risk set.
        occupied: (n,), whether any row with weight is at risk then.
    """

    rows: Array
    signs: Array
    in_stratum: Array
    in_tie: Array
    ends: Array
    tied: PerRow
    spent: PerRow
    occupied: PerRow

    @classmethod
    def of(cls, y: Array, strata: PerRow | None, counts: PerRow) -> "RiskSets":
        """Sorts the rows, each of which stands for `counts` subjects."""
        y, n = lax.stop_gradient(y), len(y)
        times = y[:, :-1].T[::-1].ravel()
        position = jnp.arange(len(times), dtype=jnp.int32)
        groups = jnp.zeros_like(times) if strata is None else strata[position % n]
        # At equal times a start comes first, since a row is not at risk at its start.
        groups, times, is_stop, order = lax.sort(
            (lax.stop_gradient(groups), 0 - times, position < n, position), num_keys=3
        )

        def begins(keys: Array) -> Array:
            return jnp.append(True, keys[1:] != keys[:-1])

        def since(begun: Array) -> Array:
            return position - lax.cummax(jnp.where(begun, position, 0))

        new_time = begins(groups) | begins(times) | begins(is_stop)
        last = lax.cummin(jnp.where(jnp.roll(new_time, -1), position, len(times)), reverse=True)
        ends = jnp.zeros_like(position).at[order].set(last)[:n]
        signs = jnp.where(is_stop, 1, -jnp.ones_like(times))
        sets = cls(
            order % n, signs, since(begins(groups)), since(new_time), ends, counts, counts, counts
        )
        tied = sets.among_ties(counts * y[:, -1])
        spent = _depletion(1 + 0 * tied, jnp.maximum(tied, 1))
        return sets._replace(tied=tied, spent=spent, occupied=sets.at_risk(jnp.sign(counts)) > 0)

    def at_risk(self, values: PerRow) -> PerRow:
        """The sum of `values` over those at risk at each row's stop."""
        return _running_sum(values[self.rows] * self.signs, self.in_stratum)[self.ends]

    def among_ties(self, values: PerRow) -> PerRow:
        """Their sum over the rows that stop when each does."""
        return _running_sum(values[self.rows], self.in_tie)[self.ends]


class Cox(Likelihood):
    """Half the deviance of the log relative risk. y is (time, event) or (start, stop, event)."""

    ties: str = static_field("efron")
    strata: PerRow | None = None
    stratified: bool = static_field(False)
    sets: RiskSets | None = None
    option_names = ("ties", "strata")
    couples_rows = True
    has_intercept = False
    _link = "log_risk"

    @property
    def rule(self) -> str:
        return "a time, or a start before a stop, and then an event of 0 or 1"

    def takes(self, y: Loaded) -> Loaded:
        ordered = y[:, :1] < y[:, 1:2] if y.shape[1] == 3 else True
        return ((y[:, -1:] == 0) | (y[:, -1:] == 1)) & ordered

    def on(self, y: Array, w: PerRow, row_count: Scalar) -> "Cox":
        """With these rows sorted. Whole weights repeat rows, and others count each row once."""
        w, row_count = lax.stop_gradient((w, row_count))
        counts = jnp.where(row_count == jnp.sign(w).sum(), jnp.sign(w), jnp.round(w * row_count))
        return with_fields(self, {"sets": RiskSets.of(y, self.strata, counts)})

    def value(self, y: Array, prediction: Array, w: PerRow) -> PerRow:  # type: ignore[override]
        shifted, at_risk, dying = self.risks(y, prediction, w)
        assert self.sets is not None
        events = self.sets.among_ties(w * y[:, -1])
        cost = self.log_risk(at_risk, dying) - jnp.log(jnp.where(events > 0, events, 1)) - shifted
        # An event of weight 0 with nobody at risk would be alone in its set, where it costs 0.
        return jnp.where((y[:, -1] > 0) & self.sets.occupied, cost, 0)

    def martingale_residuals(self, y: Array, prediction: Array, w: PerRow) -> PerRow:
        """Each row's event less those expected of it, even if its weight is 0."""

        def log_risks(weights: PerRow) -> Scalar:
            return (w * y[:, -1] * self.log_risk(*self.risks(y, prediction, weights)[1:])).sum()

        assert self.sets is not None
        return jnp.where(self.sets.occupied, y[:, -1], 0) - jax.grad(log_risks)(w)

    def risks(self, y: Array, prediction: Array, w: PerRow) -> tuple[PerRow, PerRow, PerRow]:
        """Predictions less their largest; the risk of each row's risk set; and that of its ties."""
        assert self.sets is not None
        shifted = prediction - lax.stop_gradient(jnp.where(w > 0, prediction, -jnp.inf).max())
        risk = w * jnp.exp(jnp.where(shifted < 30, shifted, 30))
        at_risk = self.sets.at_risk(risk)
        dying = self.sets.among_ties(risk * y[:, -1]) if self.ties == "efron" else at_risk
        # A risk set that has underflowed, or cancelled, must not pass for a small one.
        lost = (at_risk < smallest_square(w)) | (at_risk < risk / 2)
        return shifted, jnp.where(lost, jnp.where(w * y[:, -1] > 0, jnp.nan, 1), at_risk), dying

    def log_risk(self, at_risk: PerRow, dying: PerRow) -> PerRow:
        """The log of each risk set's risk. Efron's rule takes tied events out of it by degrees."""
        assert self.sets is not None
        if self.ties == "breslow":
            return jnp.log(at_risk)
        count = jnp.maximum(self.sets.tied, 1)
        share = jnp.where(count > 1, jnp.maximum(dying / at_risk, epsilon(dying) ** 2), 1)
        return jnp.log(at_risk) + _depletion(share, count) - self.sets.spent

    def mean(self, prediction: Array) -> Array:
        return jnp.exp(prediction)

    def null_fit(self, mean: Array) -> tuple[Array, Flag]:
        return 0 * mean[:1], False

    def row_hessians(self, y: Array, prediction: Array, w: PerRow) -> tuple[Array, None]:
        # Each row's expected events, which lie above the Hessian and near it once centred.
        slope = jax.grad(lambda prediction: (w * self.value(y, prediction, w)).sum())(prediction)
        return jnp.maximum(slope + w * y[:, -1], 0)[None], None

    def settled(self, intercept: Array) -> Array:
        return 0 * intercept


@jax.jit
def _running_sum(values: Array, before: Array) -> Array:
    """Sums each value with the `before` ahead of it, by doubling. No stratum meets another."""
    size = len(values)

    def double(sums: Array, reach: Scalar) -> tuple[Array, None]:
        behind = lax.dynamic_slice_in_dim(jnp.pad(sums, (size, 0)), size - reach, size)
        return sums + jnp.where(before >= reach, behind, 0), None

    reaches = 1 << jnp.arange(max(size - 1, 1).bit_length(), dtype=jnp.int32)
    return loops.scan(double, values, reaches)[0]


@jax.jit
def _depletion(share: Array, count: Array) -> Array:
    """The mean of log(1 − share·k/count) over k below `count`, from Stirling's series.

    It is a difference of log-gammas, which would cancel if each were taken alone.
    """
    step = share / count
    shifts = jnp.arange(1, _SHIFT + 1, dtype=step.dtype)[:, None]
    # Round-off may take a share past 1, which is far if the count is large.
    spare = 1 - share + lax.stop_gradient(jnp.maximum(share - 1, 0))
    lifted = _log_product((spare[None] + step[None] * shifts) / (1 + step[None] * shifts))
    low, high = spare + step * (_SHIFT + 1), 1 + step * (_SHIFT + 1)
    ratio = share / low
    total = (count / ratio - 0.5) * jnp.log1p(ratio) + count * (jnp.log(high) - 1)
    series = _polynomial(_STIRLING, step[None] / jnp.stack([high, low]))
    return (total + series[0] - series[1] + lifted) / count


# Differentiated term by term, these two would make the program several times as long.
@jax.custom_jvp
def _log_product(factors: Array) -> Array:
    return jnp.log(factors.prod(0))


_log_product.defjvps(lambda change, _, factors: (change / factors).sum(0))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _polynomial(coefficients: tuple[float, ...], z: Array) -> Array:
    return functools.reduce(lambda total, term: total * z + term, coefficients[::-1], 0 * z)


@_polynomial.defjvp
def _polynomial_jvp(
    coefficients: tuple[float, ...], point: tuple[Array], change: tuple[Array]
) -> tuple[Array, Array]:
    slopes = tuple(power * term for power, term in enumerate(coefficients))[1:]
    return _polynomial(coefficients, *point), _polynomial(slopes, *point) * change[0]
