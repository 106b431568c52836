"""The losses by name, and the options that set their fields."""

from collections.abc import Callable

from jax import Array

from jaxreg.inputs import Argument, check_choice
from jaxreg.losses.base import FunctionLoss, Loss
from jaxreg.losses.classes import Exponential, Hinge, Logistic, Multinomial, SquaredHinge
from jaxreg.losses.counts import Gamma, Poisson, Tweedie
from jaxreg.losses.cox import Cox
from jaxreg.losses.residuals import Absolute, Huber, Quantile, Squared

LossLike = str | Loss | Callable[[Array, Array], Array]
LOSSES: dict[str, type[Loss]] = {
    "squared": Squared,
    "huber": Huber,
    "absolute": Absolute,
    "quantile": Quantile,
    "logistic": Logistic,
    "multinomial": Multinomial,
    "hinge": Hinge,
    "squared_hinge": SquaredHinge,
    "exponential": Exponential,
    "poisson": Poisson,
    "gamma": Gamma,
    "tweedie": Tweedie,
    "cox": Cox,
}
OFFSET = Argument("offset", ends="()", shape="rows")
LOSS_ARGUMENTS = (
    Argument("delta", 0, ends="()"),
    Argument("quantile", 0, 1, ends="()"),
    Argument("power", 1, 2, ends="()"),
    Argument("strata", ends="()", shape="rows"),
    OFFSET,
)
_FOREIGN = {"gaussian": "squared", "binomial": "logistic", "log_loss": "logistic"}


def load_loss(loss: LossLike) -> Loss:
    """The loss that a name or a function stands for."""
    if isinstance(loss, str):
        if loss in _FOREIGN:
            raise ValueError(f"The loss {loss!r} is called {_FOREIGN[loss]!r} here.")
        check_choice("loss", loss, list(LOSSES))
        return LOSSES[loss].blank()
    if isinstance(loss, Loss):
        return loss
    if callable(loss) and not isinstance(loss, type):
        return FunctionLoss(loss)
    raise TypeError(
        "loss must be a name, a function of y and the prediction, or an instance of a subclass of "
        f"jaxreg.Loss, not {loss!r}."
    )
