"""The paths under which earlier releases pickled their classes."""

import importlib
import pickle
import subprocess
import sys

import pytest

from tests.pages import ROOT
from vcftrl._compat import _module_paths


@pytest.mark.parametrize(
    "path", ["vcftrl._diagnostics.Diagnostics", "vcftrl._vcftrl.AdaptiveState"]
)
def test_classes_that_had_already_moved_after_format_1(path):
    module, name = path.rsplit(".", 1)
    assert pickle.loads(f"c{module}\n{name}\n.".encode()).__name__ == name


@pytest.mark.parametrize("old", _module_paths._MOVED)
def test_every_new_home_exists(old):
    with pytest.raises(AttributeError, match=rf"'vcftrl\.{old}' has no attribute"):
        _ = importlib.import_module(f"vcftrl.{old}").nothing


def test_a_pickle_opens_in_a_process_that_has_not_imported_the_package():
    path = "tests/compat/saved_states/format-3/all/pickle"
    program = f"import pickle; pickle.load(open({path!r}, 'rb'))"
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True)
