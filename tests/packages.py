"""Third-party packages that a test may have to do without."""

import importlib
import os

import pytest


def need(name):
    """Returns a module, or skips the test with the reason why it cannot be imported.

    A package that a new JAX has broken can raise anything. `make test` installs
    versions that work together, and sets `REQUIRE_PACKAGES` to make this a failure.
    """
    __tracebackhide__ = True
    try:
        return importlib.import_module(name)
    except Exception as error:
        if os.environ.get("REQUIRE_PACKAGES") or name.startswith("vcftrl"):
            raise
        pytest.skip(f"{name} cannot be imported: {error!r}", allow_module_level=True)
