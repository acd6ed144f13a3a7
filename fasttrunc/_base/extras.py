"""Optional dependencies, imported only when they are needed."""

import importlib
import sys
from types import ModuleType


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a module, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}: install the extra fasttrunc[{extra}]"
        ) from error


def is_instance(value: object, module: str, *classes: str) -> bool:
    """`isinstance` without the import: a module that was never loaded has no instances."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, name, ()) for name in classes))
