"""Keeps the first release's module paths, which its pickles and its manual name."""

import sys
from types import ModuleType

_MOVED = {
    "core.arguments": "inputs.arguments",
    "core.data": "inputs.data",
    "core.dummies": "inputs.categories",
    "core.fit": "core.predictions",
    "core.kernels": "runtime.kernels",
    "core.linalg": "linalg.products linalg.thresholds",
    "core.loops": "runtime.loops runtime.batching",
    "core.rules": "runtime.derivatives",
    "core.strategy": "runtime.strategies",
    "methods.inference": "inference",
    **{
        f"methods.inference.{name}": f"inference.{name}"
        for name in ("bayes", "geometry", "least_squares", "result", "ridge_sampling", "statements")
    },
    **{
        f"methods.{name}": new
        for new, names in {
            "methods.penalized.convex": "lasso elastic_net group_lasso fused_lasso",
            "methods.penalized.concave": "concave bridge",
            "methods.penalized.two_stage": "adaptive_lasso relaxed_lasso",
            "methods.penalized.general": "penalized",
            "methods.subsets.nested": "forward_stepwise backward_stepwise",
            "methods.subsets.best_subset": "best_subset",
            "methods.subsets.two_way": "stepwise",
        }.items()
        for name in names.split()
    },
    **{
        f"methods.{name}": f"methods.paths.{name}"
        for name in ("lar", "dantzig", "forward_stagewise")
    },
    **{
        f"methods.{name}": f"methods.spectral.{name}"
        for name in ("ols", "ridge", "directions", "outputs", "orthogonalize")
    },
    "penalties.losses": "losses.base losses.named losses.residuals",
    "selection.compression": "compression.rows",
    "selection.conditions": "selection.optimality",
    "selection.cross_validation": "selection.cv.cross_validation",
    "selection.curve": "selection.cv.curve",
    "selection.tuning": "selection.tuning.tuner",
    "solvers.ridge_system": "solvers.spectral.normal_equations",
    "solvers.spectrum": "solvers.spectral.spectrum",
}


def install() -> None:
    """Makes each old path importable, with the public names of the modules that replace it."""
    for old, replacements in _MOVED.items():
        parent, _, name = f"jaxreg.{old}".rpartition(".")
        module = sys.modules.setdefault(f"{parent}.{name}", ModuleType(f"{parent}.{name}"))
        vars(sys.modules[parent]).setdefault(name, module)
        for new in replacements.split():
            members = vars(sys.modules[f"jaxreg.{new}"]).items()
            vars(module).update((key, value) for key, value in members if not key.startswith("_"))
