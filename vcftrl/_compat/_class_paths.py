"""Makes the paths resolve by which earlier releases' pickles name their classes."""

import collections
import sys
from types import ModuleType

from vcftrl._compat._tables import FORMATS
from vcftrl._numerics._report import RetiredState

# Each line has a class's path today, and then its earlier ones.
_MOVED = """\
_directions._kron.KronState _recipes._kron_direction.KronState
_directions._muon.MomentsState _muon.MomentsState _recipes._muon_direction.MomentsState
_directions._peak_scaled.AveragesState _recipes._auto_direction.AveragesState
_directions._whitening._factors.Factors _whitening._factors.Factors
_numerics._report.Diagnostics _diagnostics.Diagnostics _report.Diagnostics
_paper._algorithm1.LinearithmicState _linearithmic.LinearithmicState \
_paper._linearithmic.LinearithmicState
_paper._algorithm2.FTRLState _ftrl.FTRLState
_paper._algorithm2.RescaledFTRLState _ftrl.RescaledFTRLState
_paper._custom.CustomState _custom.CustomState
_paper._grad_bound.LargestNorms _rates.LargestNorms
_paper._schedule_state.AdaptiveState _rates.AdaptiveState _vcftrl.AdaptiveState
_paper._vcftrl.VCFTRLState _vcftrl.VCFTRLState _paper._algorithm1.VCFTRLState
_wrappers._averaging.AverageState _averaging.AverageState
_wrappers._constrained.ConstrainedState _constrained.ConstrainedState"""


def register() -> None:
    """Call it when the package's modules are all imported."""
    for today, *paths in map(str.split, _MOVED.splitlines()):
        module, _, name = f"vcftrl.{today}".rpartition(".")
        _put(getattr(sys.modules[module], name), paths)
    for table in FORMATS.values():
        for place, listed in table.classes.items():
            module, _, name = f"vcftrl.{listed.split()[0]}".rpartition(".")
            retired = collections.namedtuple(name, table.fields[place], module=module)  # type: ignore[misc]
            _put(RetiredState.register(retired), listed.split())


def _put(cls: type, paths: list[str]) -> None:
    for *parts, name in (path.split(".") for path in paths):
        module = sys.modules["vcftrl"]
        for part in parts:  # importing a module imports its parents
            child = f"{module.__name__}.{part}"
            module = sys.modules.setdefault(child, ModuleType(child))
        setattr(module, name, cls)
