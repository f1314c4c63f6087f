"""Saved states: across processes, and across releases."""

import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import vcftrl
from tests.compat import checkpointing, upgrading
from tests.optimizers import assert_close, every_optimizer
from tests.pages import ROOT

FORMATS = sorted((Path(__file__).parent / "saved_states").glob("format-*"))
RECIPES = {"auto", "auto-no-horizon", "autotune", "auto_muon", "auto_kron"}


def endings(path):
    return json.loads(path.read_text())


def test_a_new_process_continues_bit_for_bit(tmp_path):
    checkpointing.save(tmp_path)
    command = [sys.executable, "-m", checkpointing.__name__, "resume", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True, timeout=300)
    assert endings(tmp_path / "resumed.json") == endings(tmp_path / "saved.json")


def assert_heads_the_same_way(halfway, *endings):
    """These were saved while their rates rose, which today's learner does faster."""
    ends = (jax.tree.map(np.array, x["params"], is_leaf=is_list) for x in endings)
    new, old = (optax.tree.sub(end, halfway) for end in ends)
    assert 1 < optax.tree.norm(new) / optax.tree.norm(old) < 100
    for name in halfway:
        assert optax.cosine_similarity(new[name].ravel(), old[name].ravel()) > 0.95


def is_list(node):
    return isinstance(node, list)


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_released_states_still_open(folder):
    expected = endings(folder / "saved.json")
    for name, saved in upgrading.load_orbax(folder / "orbax").items():
        like = checkpointing.fresh(name)["state"]
        saved["state"] = vcftrl.upgrade_state(saved["state"], like, saved["params"])
        ending = checkpointing.finish(name, saved)
        if name in RECIPES and folder != FORMATS[-1]:  # saved by an earlier learner
            steps = [x["diagnostics"]["step"] for x in (ending, expected[name])]
            assert steps == [20, 20]
            assert_heads_the_same_way(saved["params"], ending, expected[name])
        else:
            assert_close(ending, expected[name], rtol=1e-4)


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_states_whose_layout_stands_need_no_upgrade(folder):
    changed = set() if folder == FORMATS[-1] else RECIPES
    saved = upgrading.load_orbax(folder / "orbax")
    for name in saved.keys() - changed:
        fresh = checkpointing.fresh(name)
        assert addresses(saved[name]) == addresses(fresh)


def addresses(tree):
    paths = (path for path, _ in jax.tree.leaves_with_path(tree))
    return {jax.tree_util.keystr(path, simple=True, separator="/") for path in paths}


def test_every_optimizer_has_a_released_state():
    assert set(endings(FORMATS[-1] / "saved.json")) == set(checkpointing.OPTIMIZERS)


@every_optimizer
def test_the_state_of_an_empty_group_has_no_array_that_orbax_refuses(row):
    assert all(leaf.size for leaf in jax.tree.leaves(row().init({})))
