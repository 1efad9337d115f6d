"""Libraries that only some commands and formats need."""

from importlib import import_module
from typing import Any

from gridmodel.errors import InputError


def require(module: str, user: str, package: str = "") -> Any:
    try:
        return import_module(module)
    except ImportError:
        package = package or module
        raise InputError(f"{user} needs {package}; install it with: pip install {package}") from None
