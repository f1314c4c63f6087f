"""Imports of the libraries that only an extra installs."""

import importlib
from types import ModuleType


def import_extra(module: str, purpose: str, extra: str = "plots") -> ModuleType:
    """Imports `module`, or raises an error that says what to install."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        package = module.partition(".")[0]
        raise ModuleNotFoundError(
            f"{purpose} needs {package}, from vcftrl's `{extra}` extra. Install it "
            f"with: pip install {package}",
            name=package,
        ) from error
