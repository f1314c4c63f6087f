"""Keeps the module paths of earlier releases importable, since pickles name them."""

import importlib
import sys
from types import ModuleType
from typing import Any

from vcftrl._compat import _format_4
from vcftrl._recipes import _auto

# Each old module, and those that now hold its contents.
_MOVED = {
    "_auto": "_recipes._auto _compat._format_1 _compat._format_3",
    "_auto_muon": "_recipes._auto_muon",
    "_autotune": "_step_size._autotune",
    "_averaging": "_wrappers._averaging",
    "_constrained": "_wrappers._constrained",
    "_custom": "_paper._custom",
    "_decay": "_step_size._annealing",
    "_diagnostics": "_wrappers._diagnostics",
    "_falling": "_compat._format_3",
    "_format_1": "_compat._format_1",
    "_ftrl": "_paper._algorithm2",
    "_layers": "_leaf_kinds._kinds _leaf_kinds._leaf",
    "_learner": "_compat._format_3",
    "_linearithmic": "_paper._linearithmic",
    "_matrices": "_leaf_kinds._choice",
    "_muon": "_directions._muon",
    "_overhang": "_wrappers._free_point",
    "_path": "_compat._format_3",
    "_projection": "_wrappers._projection",
    "_rates": "_paper._schedule_state _paper._grad_bound",
    "_report": "_numerics._report",
    "_round": "_paper._round",
    "_tuner": "_compat._format_3",
    "_upgrade": "_compat._upgrade",
    "_vcftrl": "_paper._algorithm1 _paper._schedule_state",
    "_watch": "_compat._format_3",
    "_weight_decay": "_recipes._weight_decay",
    "_recipes._auto_direction": "_directions._peak_scaled",
    "_recipes._autotune": "_step_size._autotune",
    "_recipes._kron_direction": "_directions._kron",
    "_recipes._muon_direction": "_directions._muon",
    "_recipes._state": "_compat._format_4",
    "_step_size._bets": "_compat._format_4",
    "_step_size._displacement": "_compat._format_4",
    "_step_size._learner": "_compat._format_4",
    "_step_size._progress": "_compat._format_4",
    "_whitening": "_directions._whitening",
    "_whitening._factors": "_directions._whitening._factors",
}
_RENAMED = {"TunerState": "ScalingState", "Gauges": "LeafStatistics"}


class _MovedModule(ModuleType):
    def __getattr__(self, name: str) -> Any:
        homes = _MOVED[self.__name__.removeprefix("vcftrl.")].split()
        # Tools that walk `sys.modules` must not take this for the new module's file.
        for home in () if name.startswith("__") else homes:
            module = importlib.import_module(f"vcftrl.{home}")
            if hasattr(module, _RENAMED.get(name, name)):
                return getattr(module, _RENAMED.get(name, name))
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


def register() -> None:
    """Makes each old path resolve."""
    for name in _MOVED:
        module = sys.modules[f"vcftrl.{name}"] = _MovedModule(f"vcftrl.{name}")
        parent, _, child = module.__name__.rpartition(".")
        setattr(sys.modules[parent], child, module)
    # The one retired class of a module that is still there.
    vars(_auto)["AutoRecipeState"] = _format_4.AutoRecipeState
