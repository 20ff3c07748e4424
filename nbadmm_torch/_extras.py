"""Importing the optional dependencies."""

from importlib import import_module
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}, which did not import ({error}); "
            f"in a clone of nbadmm_torch, run: pip install '.[{extra}]'"
        ) from error
