from jaxreg.methods.backward_stepwise import backward_stepwise
from jaxreg.methods.best_subset import best_subset
from jaxreg.methods.forward_stagewise import forward_stagewise
from jaxreg.methods.forward_stepwise import forward_stepwise

__all__ = ["backward_stepwise", "best_subset", "forward_stagewise", "forward_stepwise"]
