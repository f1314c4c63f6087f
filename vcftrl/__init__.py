"""Parameter-free FTRL with rescaled gradients, as Optax transformations."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from vcftrl import regularizers, schedules
from vcftrl._auto import auto
from vcftrl._auto_muon import auto_muon
from vcftrl._autotune import autotune
from vcftrl._averaging import averaged_params, track_average
from vcftrl._constrained import constrained
from vcftrl._diagnostics import Diagnostics, diagnostics, learning_rate
from vcftrl._ftrl import rescaled_ftrl
from vcftrl._matrices import matrix_axes
from vcftrl._upgrade import upgrade_state
from vcftrl._vcftrl import vcftrl

if TYPE_CHECKING:
    from vcftrl import experiments, theory

__version__ = "0.1.0"

__all__ = [
    "Diagnostics",
    "auto",
    "auto_muon",
    "autotune",
    "averaged_params",
    "constrained",
    "diagnostics",
    "experiments",
    "learning_rate",
    "matrix_axes",
    "regularizers",
    "rescaled_ftrl",
    "schedules",
    "theory",
    "track_average",
    "upgrade_state",
    "vcftrl",
]


def __getattr__(name: str) -> ModuleType:
    # Loaded on first use, so that training code does not wait for SciPy.
    if name in ("experiments", "theory"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
