"""Results, sweeps and comparisons in files.

    python -m tests.experiments.test_saving

That writes the sample of today's format, if there is none.
"""

import functools
import io
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest

import vcftrl
from tests.experiments.test_studies import ONE, squared_error, three_optimizers
from vcftrl import experiments
from vcftrl.experiments import _archive, load, plot_gap, plot_paths, plot_sensitivity

SAMPLES = Path(__file__).parent / "saved_results"


@functools.cache
def with_paths():
    problem = experiments.terraces(3.0)
    return experiments.run(
        problem, vcftrl.vcftrl(2.0), 50, seeds=2, keep_path=True, **ONE
    )


def pixels(draw, shown):
    figure = draw(shown).figure
    figure.canvas.draw()
    found = np.array(figure.canvas.buffer_rgba())
    plt.close(figure)
    return found


@pytest.mark.parametrize(
    ("make", "plots"),
    [
        (with_paths, [plot_gap, plot_paths]),
        (three_optimizers, [plot_gap, plot_sensitivity]),
        (lambda: next(iter(three_optimizers().sweeps.values())), [plot_gap]),
    ],
    ids=["result", "comparison", "sweep"],
)
def test_what_is_loaded_prints_and_plots_the_same(tmp_path, make, plots):
    made = make()
    made.save(tmp_path / "first.npz")
    load(tmp_path / "first.npz").save(str(tmp_path / "again"))
    loaded = load(tmp_path / "again")
    assert (type(loaded), str(loaded)) == (type(made), str(made))
    for draw in plots:
        np.testing.assert_array_equal(pixels(draw, loaded), pixels(draw, made))
    assert sorted(x.name for x in tmp_path.iterdir()) == ["again", "first.npz"]


class Pair(NamedTuple):
    left: jax.Array
    right: None


def test_trees_and_dtypes_come_back(tmp_path):
    start = {"a": [jnp.zeros(2, jnp.bfloat16), (1.0,)], "b": {3: Pair(2.0, None)}}
    problem = experiments.Problem(optax.tree.sum, lambda x, key: x, start)
    experiments.run(problem, optax.sgd(0.5), 2, seeds=1).save(tmp_path / "trees.npz")
    loaded = load(tmp_path / "trees.npz")
    expected = {"a": [[[0, 0]], ([0.5],)], "b": {3: {"left": [1], "right": None}}}
    assert jax.tree.map(lambda x: x.tolist(), loaded.last.final) == expected
    assert loaded.last.final["a"][0].dtype == jnp.bfloat16
    with pytest.raises(ValueError, match="holds no functions"):
        experiments.run(loaded.problem, optax.sgd(0.5), 2)


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    def fill_the_disk(file, **arrays):
        file.write(b"PK")
        raise OSError("No space left on device")

    with_paths().save(path := tmp_path / "result.npz")
    before = path.read_bytes()
    monkeypatch.setattr(np, "savez_compressed", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        with_paths().save(path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])
    with pytest.raises(FileNotFoundError, match="no folder"):
        with_paths().save(tmp_path / "absent" / "result.npz")


def npz(**arrays):
    np.savez(file := io.BytesIO(), **arrays)
    return file.getvalue()


DAMAGE = {
    "empty": lambda good: b"",
    "truncated": lambda good: good[: len(good) // 2],
    "overwritten": lambda good: good[:200] + bytes(2000) + good[2200:],
    "text": lambda good: b"step,gap\n1,2\n",
    "other arrays": lambda good: npz(x=np.ones(3)),
    "other contents": lambda good: npz(
        vcftrl_format=1, layout=np.frombuffer(b"3", "u1")
    ),
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_or_foreign_file_gets_a_short_error(tmp_path, damage):
    with_paths().save(path := tmp_path / "result.npz")
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=r"result\.npz was not saved by .{,40}$"):
        load(path)


def test_a_pickle_in_the_file_is_not_run(tmp_path):
    class LeavesAMark:
        def __reduce__(self):
            return Path.touch, (tmp_path / "mark",)

    contents = npz(vcftrl_format=1, layout=np.array([LeavesAMark()]))
    (path := tmp_path / "result.npz").write_bytes(contents)
    with pytest.raises(ValueError, match=r"result\.npz was not saved by .{,40}$"):
        load(path)
    assert list(tmp_path.iterdir()) == [path]


def test_a_later_format_is_refused(tmp_path):
    (path := tmp_path / "later.npz").write_bytes(npz(vcftrl_format=99))
    with pytest.raises(ValueError, match="is in format 99"):
        load(path)


@pytest.mark.parametrize("number", range(1, _archive.FORMAT + 1))
def test_what_each_release_saved_opens(number):
    comparison = load(SAMPLES / f"format-{number}.npz")
    # From 0, SGD at rate 1 lands on the only row, 3, which is 2 from the held-out one.
    assert comparison.rates == {"SGD": 1.0}
    assert comparison["SGD"].last.objective.tolist() == [[4.5, 0]] * 2
    assert comparison["SGD"].last.held_out.tolist() == [[0.5, 2]] * 2
    np.testing.assert_allclose(comparison["SGD"].average.path, [[0, 1.5]] * 2, 1e-6)
    assert comparison["ours"].diagnostics.clipped_steps.tolist() == [1, 1]


if __name__ == "__main__":
    rows = {"data": np.array([3.0]), "held_out": np.array([1.0])}
    sample = experiments.from_data(squared_error, 0.0, batch_size=1, **rows)
    both = {"SGD": optax.sgd, "ours": vcftrl.vcftrl(1.0)}
    if not (file := SAMPLES / f"format-{_archive.FORMAT}.npz").exists():
        experiments.compare(sample, both, 2, seeds=2, keep_path=True).save(file)
