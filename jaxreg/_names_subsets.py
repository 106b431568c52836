from jaxreg.methods.backward_stepwise import backward_stepwise
from jaxreg.methods.best_subset import best_subset
from jaxreg.methods.forward_stagewise import forward_stagewise
from jaxreg.methods.forward_stepwise import forward_stepwise
from jaxreg.methods.stepwise import stepwise
from jaxreg.selection.criteria import Criteria, criteria

__all__ = [
    "Criteria",
    "backward_stepwise",
    "best_subset",
    "criteria",
    "forward_stagewise",
    "forward_stepwise",
    "stepwise",
]
