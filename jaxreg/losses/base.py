"""What the solvers ask of a loss."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.inputs import Part, with_fields
from jaxreg.shapes import Flag, Loaded, Number, PerRow


class Loss(Part, abc.ABC):
    """The cost of a prediction. `penalized` minimises its weighted mean.

    A subclass lists its parameters as annotated fields, as a dataclass does, and defines `value`,
    which must have a continuous derivative in the prediction. JAX supplies the derivatives.

    Attributes:
        domain: The least and greatest valid y.
        of_residual: Whether the value depends on y − prediction alone. The solver can then take
            out a large offset in y before it costs digits.
        couples_outputs: Whether a row's value needs all its outputs at once, as softmax does. y
            and the prediction are then (rows, K). The loss must be convex.
        couples_rows: Whether it needs other rows, as a partial likelihood does. `value` then takes
            a third argument, the rows' weights over their sum, and must ignore rows of weight 0.
            y may have any columns. The loss must be convex.
        has_intercept: False if it ignores a shift of every prediction.
    """

    domain: ClassVar[tuple[float, float]] = (-math.inf, math.inf)
    of_residual: ClassVar[bool] = False
    couples_outputs: ClassVar[bool] = False
    couples_rows: ClassVar[bool] = False
    has_intercept: ClassVar[bool] = True
    _link: ClassVar[str] = "identity"

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.mean is not Loss.mean and not cls.is_built_in:
            cls._link = "custom"

    @abc.abstractmethod
    def value(self, y: Array, prediction: Array) -> PerRow:
        """The loss of each row. Unless it couples them, both arguments have shape (rows,)."""

    def mean(self, prediction: Array) -> Array:
        """The fitted y for a linear prediction, from which `Fit.rss` is computed."""
        return prediction


class BuiltIn(Loss):
    """One of jaxreg's own losses."""

    is_built_in = True

    @property
    def rule(self) -> str:
        """What y must be, for a message."""
        return "in [{:g}, {:g}]".format(*self.domain)

    def takes(self, y: Loaded) -> Loaded:
        """Which values of y are valid, for NumPy and JAX arrays alike."""
        return (y >= self.domain[0]) & (y <= self.domain[1])


class Likelihood(BuiltIn):
    """A convex loss whose curvature changes smoothly, so that one Hessian serves many steps.

    Attributes:
        is_deviance: Whether twice its excess over `saturated` is a deviance.
        has_dispersion: Whether that deviance must be divided by a variance.
    """

    is_deviance: ClassVar[bool] = True
    has_dispersion: ClassVar[bool] = False

    @abc.abstractmethod
    def null_fit(self, mean: Array) -> tuple[Array, Flag]:
        """The best intercept for a y of this mean, kept finite; and whether it should not be."""

    def saturated(self, y: Array) -> Number:
        """The least value that any prediction gives each row."""
        return 0

    def row_hessians(self, y: Array, prediction: Array, w: PerRow) -> tuple[Array, Array | None]:
        """`own` and `shared`, (K, rows): each row adds about diag(own) − shared·shared'."""
        slopes = jax.grad(lambda prediction: self.value(y, prediction).sum())
        return (w * jax.jvp(slopes, (prediction,), (jnp.ones_like(prediction),))[1])[None], None

    def tied_to(self, y: Array) -> Self:
        """The loss for this y alone, which keeps the logarithms that every step would take."""
        return with_fields(self, {"known_log_y": self.log_of(y)})

    def log_of(self, y: Array) -> Array:
        """log y, and 0 where y is."""
        known = vars(self).get("known_log_y")
        return jnp.log(jnp.where(y > 0, y, 1)) if known is None else known

    def settled(self, intercept: Array) -> Array:
        """The one to report, among intercepts that fit equally well."""
        return intercept


def usable(loss: Loss, y: Array) -> tuple[Array, PerRow]:
    """y with a valid value in place of each that the loss does not take, and which rows it took."""
    inside = (type(loss) if isinstance(loss, BuiltIn) else BuiltIn).takes(loss, y)  # type: ignore[arg-type]
    stand_in = jnp.clip(jnp.ones_like(y), *loss.domain)
    return jnp.where(inside, y, stand_in), jnp.reshape(inside, (len(y), -1)).all(1)


def is_coupled(loss: Loss) -> bool:
    """Whether the Hessian in the predictions is more than a diagonal."""
    return loss.couples_outputs or loss.couples_rows


def link_of(loss: Loss | None) -> str:
    """The name of the scale on which `loss` takes its prediction; see `Fit.link`."""
    return "identity" if loss is None else loss._link


class FunctionLoss(Loss):
    """A loss given as a plain function of y and the prediction."""

    function: Callable[[Array, Array], Array] = dataclasses.field(metadata={"static": True})

    def value(self, y: Array, prediction: Array) -> Array:
        return self.function(y, prediction)


class Unsaved(Loss):
    """Stands for a user's loss that could not be pickled with a fit, or unpickled."""

    def value(self, y: Array, prediction: Array) -> PerRow:
        raise TypeError("This fit's loss was not saved with it. Pass it again, as loss=.")


class UnsavedWithLink(Unsaved):
    """The same for a loss that has its own `mean`."""

    def mean(self, prediction: Array) -> Array:
        return self.value(prediction, prediction)
