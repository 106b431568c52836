"""Imports an optional dependency, or says how to install it."""

import importlib
from types import ModuleType


def import_extra(module: str, extra: str) -> ModuleType:
    """Imports `module`, which the package's extra named `extra` installs."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This needs {module.partition('.')[0]}, which is not installed. "
            f'In a clone of jaxreg, run: pip install ".[{extra}]"',
            name=error.name,
        ) from error
