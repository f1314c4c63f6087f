"""Parameter-free FTRL with rescaled gradients, as Optax transformations."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from vcftrl import regularizers, schedules
from vcftrl._compat import _class_paths
from vcftrl._compat._upgrade import upgrade_state
from vcftrl._directions._kron import scale_by_kron
from vcftrl._leaf_kinds._choice import matrix_axes
from vcftrl._paper._algorithm2 import rescaled_ftrl
from vcftrl._paper._parameter_free import parameter_free
from vcftrl._paper._vcftrl import vcftrl
from vcftrl._recipes._auto import auto
from vcftrl._recipes._auto_kron import auto_kron
from vcftrl._recipes._auto_muon import auto_muon
from vcftrl._step_size._autotune import autotune
from vcftrl._wrappers._averaging import averaged_params, track_average
from vcftrl._wrappers._constrained import constrained
from vcftrl._wrappers._diagnostics import (
    Diagnostics,
    diagnostics,
    learning_rate,
    learning_rates,
)

if TYPE_CHECKING:
    from vcftrl import experiments, theory

__version__ = "0.2.0"

__all__ = [
    "Diagnostics",
    "auto",
    "auto_kron",
    "auto_muon",
    "autotune",
    "averaged_params",
    "constrained",
    "diagnostics",
    "experiments",
    "learning_rate",
    "learning_rates",
    "matrix_axes",
    "parameter_free",
    "regularizers",
    "rescaled_ftrl",
    "scale_by_kron",
    "schedules",
    "theory",
    "track_average",
    "upgrade_state",
    "vcftrl",
]

_class_paths.register()


def __getattr__(name: str) -> ModuleType:
    # Loaded on first use, so that training code does not wait for SciPy.
    if name in ("experiments", "theory"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
