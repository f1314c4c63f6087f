"""Saved states: across processes, and across releases."""

import json
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from tests.optimizers import assert_close, every_optimizer
from tests.pages import ROOT
from tests.stacks import checkpointing

FORMATS = sorted((Path(__file__).parent / "saved_states").glob("format-*"))


def endings(path):
    return json.loads(path.read_text())


def test_a_new_process_continues_bit_for_bit(tmp_path):
    checkpointing.save(tmp_path)
    command = [sys.executable, "-m", checkpointing.__name__, "resume", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True, timeout=300)
    assert endings(tmp_path / "resumed.json") == endings(tmp_path / "saved.json")


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_released_states_still_open(folder):
    expected = endings(folder / "saved.json")
    for name, snapshot in checkpointing.restore(folder, expected).items():
        assert_close(checkpointing.finish(name, snapshot), expected[name], rtol=1e-4)


def test_every_optimizer_has_a_released_state():
    assert set(endings(FORMATS[-1] / "saved.json")) == set(checkpointing.OPTIMIZERS)


@every_optimizer
def test_the_state_of_an_empty_group_has_no_array_that_orbax_refuses(row):
    assert all(leaf.size for leaf in jax.tree.leaves(row().init({})))
