"""Runs a method's program, and then only those checks and fallbacks that its result calls for."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.core.fit import Fit, Status
from jaxreg.core.program import Inputs, Result, run
from jaxreg.core.solution import UNCHECKED
from jaxreg.core.solving import WORTH_LOOKING, Effort
from jaxreg.inputs import Data
from jaxreg.runtime import is_concrete, is_eager, program, read
from jaxreg.shapes import Options

if TYPE_CHECKING:
    from jaxreg.core.method import Method

InSlices = Callable[[Data, Callable[..., Result]], Result]

# A careful solve factors X afresh at every step.
_MOST_CAREFUL_COLUMNS = 300
# The effort that each kind of call has needed. A lesser one gives the same answer where it serves.
_efforts: dict[Hashable, Effort] = {}


class Attempt(NamedTuple):
    """A fit, its status if the host can read that, and `Result.blurred`."""

    fit: Fit
    status: np.ndarray | None
    blurred: Array

    def count(self, status: int) -> int:
        """How many models are known to have this status."""
        return 0 if self.status is None else int(np.count_nonzero(self.status == status))

    @property
    def is_unsolved(self) -> bool:
        return self.count(Status.MAX_ITER) > 0

    def mended_by(self, again: "Attempt") -> "Attempt":
        """With the models that `again` has settled, in this one's precision."""
        assert self.status is not None
        assert again.status is not None
        settled = again.status != Status.MAX_ITER
        fit = jax.tree.map(lambda new, old: new.astype(old.dtype), again.fit, self.fit)
        status = np.where(settled, again.status, self.status)
        return self._replace(fit=_merged(settled, fit, self.fit), status=status)


@dataclasses.dataclass(frozen=True)
class Attempts:
    """One call. Each kind of attempt is a program of its own, so it compiles only on demand.

    Attributes:
        defers: Whether the caller will read the status, although this call is traced.
    """

    method: "Method"
    flags: tuple[bool, bool]
    static: Options
    inputs: Inputs
    in_slices: InSlices | None
    defers: bool

    def checked(self) -> Attempt:
        """With the least effort that leaves no model in doubt."""
        X = self.inputs.data.X
        call, is_read = (self.method, X.shape, X.dtype), self.defers or self._is_direct
        effort = _efforts.get(call, Effort.QUICK) if is_read else Effort.CHECKED
        while (found := self._attempt(effort)).count(UNCHECKED):
            looks = effort is Effort.QUICK and self.method.second_look and X.size >= WORTH_LOOKING
            effort = _efforts[call] = Effort.SECOND_LOOK if looks else Effort.CHECKED
        return found

    def solved(self) -> Attempt:
        """`checked`, and then each fallback in turn while some model is unsolved."""
        if not (found := self.checked()).is_unsolved:
            return found
        X, retry, careful = self.inputs.data.X, self.method.retry, self.method.careful
        factorable = getattr(X, "factorable", True)
        few = factorable and X.shape[1] <= _MOST_CAREFUL_COLUMNS
        doubles = is_eager() and X.dtype == np.float32 and jax.default_backend() != "tpu"
        doubles = doubles and (factorable or X.is_sparse)
        retries = not (retry or {}).items() <= self.static.items()
        # Float64 usually settles what float32 blurs, in a far smaller program than the retry.
        if retries and not (doubles and found.blurred):
            found, retries = self._attempt(Effort.CHECKED, retry), False
        if doubles:
            for changes in (None, retry) if retries else (retry,):
                if found.is_unsolved and found.blurred:
                    with jax.enable_x64(True):
                        found = found.mended_by(self._attempt(Effort.DOUBLE, changes))
        elif careful is not None and is_eager() and few and found.is_unsolved and found.blurred:
            found = found.mended_by(self._attempt(Effort.CHECKED, careful))
        return found

    @functools.cached_property
    def _is_direct(self) -> bool:
        return is_eager() and all(map(_is_local, jax.tree.leaves(self.inputs.data)))

    def _attempt(self, effort: Effort, changes: Options | None = None) -> Attempt:
        options = tuple({**self.static, **(changes or {})}.items())
        inputs = self.inputs._replace(moments=None) if effort is Effort.DOUBLE else self.inputs
        solve = functools.partial(run, self.method, effort, self.flags, options, inputs)
        in_slices = self.in_slices if self._is_direct else None
        fit, blurred, _ = in_slices(inputs.data, solve) if in_slices else solve()
        is_readable = is_concrete(fit.status) and _is_local(fit.status)
        return Attempt(fit, read(fit.status) if is_readable else None, blurred)


@program()
def _merged(chosen: Array, new: Fit, old: Fit) -> Fit:
    def pick(new: Array, old: Array) -> Array:
        return jnp.where(chosen.reshape(chosen.shape + (1,) * (new.ndim - chosen.ndim)), new, old)

    return jax.tree.map(pick, new, old)


def _is_local(value: object) -> bool:
    return getattr(value, "is_fully_addressable", True)
