"""The paths under which earlier releases pickled their classes."""

import pickle
import subprocess
import sys

import jax
import pytest

import vcftrl
from tests.compat.archives import released
from tests.compat.upgrading import LOADERS
from tests.optimizers import assert_equal
from tests.pages import ROOT

# Read from the releases' source. The archives name all other paths.
IN_NO_ARCHIVE = {
    "_diagnostics.Diagnostics": "_report.Diagnostics",
    "_vcftrl.AdaptiveState": "_rates.AdaptiveState",
    # A release wrote these when it saved an old state again without upgrading it.
    "_format_1.AutoState": "_auto.AutoState",
    "_format_1.PerLearner": "_auto.PerLearner",
    "_compat._format_1.AutoState": "_auto.AutoState",
    "_compat._format_1.PerLearner": "_auto.PerLearner",
    "_compat._format_3.AutoStateV2": "_auto.AutoStateV2",
    "_compat._format_3.FallingState": "_falling.FallingState",
    "_compat._format_3.LeafStatistics": "_tuner.Gauges",
    "_compat._format_3.LearnerState": "_learner.LearnerState",
    "_compat._format_3.PathState": "_path.PathState",
    "_compat._format_3.ScalingState": "_tuner.TunerState",
    "_compat._format_3.WatchState": "_watch.WatchState",
    "_compat._format_4.AutoRecipeState": "_recipes._auto.AutoRecipeState",
    "_compat._format_4.BetsState": "_step_size._bets.BetsState",
    "_compat._format_4.LeafGauges": "_recipes._state.LeafGauges",
    "_compat._format_4.LearnerState": "_step_size._learner.LearnerState",
    "_compat._format_4.OffsetState": "_step_size._displacement.OffsetState",
    "_compat._format_4.ProgressState": "_step_size._progress.ProgressState",
    "_compat._format_4.RecipeState": "_recipes._state.RecipeState",
}


def unpickled_class(path):
    module, name = f"{vcftrl.__name__}.{path}".rsplit(".", 1)
    return pickle.loads(f"c{module}\n{name}\n.".encode())


@pytest.mark.parametrize(("path", "archived"), IN_NO_ARCHIVE.items())
def test_every_path_of_a_class_gives_that_class(path, archived):
    assert unpickled_class(path) is unpickled_class(archived)


@pytest.mark.parametrize(
    "run", ["format-1/auto", "format-3/all", "format-4/all", "format-5/all"]
)
def test_an_old_state_can_be_pickled_again(run):
    saved = LOADERS["pickle"](released(f"{run}/pickle"))
    again = pickle.loads(pickle.dumps(saved))
    assert jax.tree.structure(again) == jax.tree.structure(saved)
    assert_equal(again, saved)


@pytest.mark.parametrize("run", ["format-3/all", "format-4/auto_kron"])
def test_a_pickle_opens_in_a_process_that_has_not_imported_the_package(run):
    path = str(released(f"{run}/pickle"))
    program = f"import pickle; pickle.load(open({path!r}, 'rb'))"
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True)
