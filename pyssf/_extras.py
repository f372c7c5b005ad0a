"""Import an optional dependency, or say how to install it."""

import importlib
from types import ModuleType


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a module that belongs to an extra."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("_", "-")
        raise ImportError(
            f'{purpose} needs {package}, of the extra "{extra}": pip install {package}'
        ) from error
