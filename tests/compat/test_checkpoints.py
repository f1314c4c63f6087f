"""Saved states: across processes, and across releases."""

import json
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.linalg import norm

import vcftrl
from tests.compat import checkpointing, upgrading
from tests.compat.archives import FORMATS, TODAY, released
from tests.compat.upgrading import vector
from tests.optimizers import assert_close, every_optimizer
from tests.pages import ROOT

RECIPES = {"auto", "auto-no-horizon", "autotune", "auto_muon", "auto_kron"}


def endings(path):
    return json.loads(path.read_text())


@pytest.mark.slow
def test_a_new_process_continues_bit_for_bit(tmp_path):
    checkpointing.save(tmp_path)
    command = [sys.executable, "-m", checkpointing.__name__, tmp_path]
    subprocess.run(command, cwd=ROOT, check=True, timeout=300)
    assert endings(tmp_path / "resumed.json") == endings(tmp_path / "saved.json")


def assert_goes_on(name, saved, then):
    """Today's rate rises faster than the old one did, so the two runs part."""
    start, halfway = checkpointing.fresh(name), vector(saved["params"])
    before, after = halfway - vector(start["params"]), vector(then["params"]) - halfway

    # The old run's steps were growing, so its next lay between the two halves' means.
    move = vector(checkpointing.advance(name, saved, 10, 1)["params"]) - halfway
    assert norm(before) / 10 < norm(move) < norm(after) / 10

    ending = checkpointing.finish(name, saved)
    report, end = ending["diagnostics"], vector(ending["params"])
    assert report["step"] == then["diagnostics"]["step"] == 20
    assert report["distance"] == pytest.approx(norm(before + end - halfway), rel=1e-3)
    assert (end - halfway) @ after > 0.95 * norm(end - halfway) * norm(after)

    resumed, unbroken = (
        vector(checkpointing.advance(name, snapshot, t, 2048 - t)["params"])
        for snapshot, t in ((saved, 10), (start, 0))
    )
    assert norm(resumed - unbroken) < 0.02 * norm(halfway - unbroken)


@pytest.mark.parametrize("release", FORMATS)
def test_released_states_still_open(release):
    expected = endings(released(f"{release}/saved.json"))
    snapshots = upgrading.load_orbax(released(f"{release}/orbax"))
    assert set(snapshots) == set(expected)
    for name, saved in snapshots.items():
        saved = vcftrl.upgrade_state(saved, checkpointing.fresh(name), saved["params"])
        if name in RECIPES and release != TODAY:
            assert_goes_on(name, saved, expected[name])
        else:
            ending = checkpointing.finish(name, saved)
            if name in RECIPES:
                expected[name]["diagnostics"]["grad_bound"] = np.inf  # auto had a G
            assert_close(ending, expected[name], rtol=1e-4)


@pytest.mark.parametrize("release", FORMATS)
def test_states_whose_layout_stands_need_no_upgrade(release):
    saved = upgrading.load_orbax(released(f"{release}/orbax"))
    for name in saved if release == TODAY else ["quadratic"]:
        fresh = checkpointing.fresh(name)
        assert addresses(saved[name]) == addresses(fresh)


def addresses(tree):
    paths = (path for path, _ in jax.tree.leaves_with_path(tree))
    return {jax.tree_util.keystr(path, simple=True, separator="/") for path in paths}


def test_every_optimizer_has_a_released_state():
    assert set(endings(released(f"{TODAY}/saved.json"))) == set(
        checkpointing.OPTIMIZERS
    )


@every_optimizer
def test_the_state_of_an_empty_group_has_no_array_that_orbax_refuses(row):
    assert all(leaf.size for leaf in jax.tree.leaves(row().init({})))
