"""The list of all methods. Each module here adds its `ENTRIES`."""

import importlib
import pkgutil


def all_entries():
    modules = [
        importlib.import_module(f"{__name__}.{m.name}") for m in pkgutil.iter_modules(__path__)
    ]
    return [entry for module in modules for entry in getattr(module, "ENTRIES", ())]
