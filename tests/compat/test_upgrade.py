"""`vcftrl.upgrade_state`, on states that earlier releases saved."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import serialization
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import vcftrl
from tests.compat.upgrading import (
    AROUND_AUTO,
    HALF,
    KRON,
    LOADERS,
    MISSORTED,
    OPTIMIZERS,
    advance,
    fresh,
    gradient,
    observe,
)
from tests.optimizers import assert_close, assert_equal, at
from tests.packages import need

FOLDERS = sorted((Path(__file__).parent / "saved_states").glob("format-*/a*"))


def names_in(folder):
    whole = OPTIMIZERS.keys() - (KRON if folder in FOLDERS[:4] else ())
    return set({"auto": AROUND_AUTO, "auto_kron": KRON, "all": whole}[folder.name])


def unpickled(name):
    return LOADERS["pickle"](FOLDERS[0] / "pickle")[name]


def upgraded(saved, like):
    return vcftrl.upgrade_state(saved["state"], like, saved["params"])


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.parent.name)
@pytest.mark.parametrize("way", LOADERS)
def test_the_run_continues(folder, way):
    endings = json.loads((folder / "endings.json").read_text())
    snapshots = LOADERS[way](folder / way)
    assert set(snapshots) == set(endings) >= names_in(folder)
    for name, saved in snapshots.items():
        snapshot = vcftrl.upgrade_state(saved, fresh(name), saved["params"])
        half, end = endings[name]["half"], endings[name]["end"]
        assert half[1]["distance"] > (1 if folder in FOLDERS[:3] else 1e-3)
        assert_close(observe(snapshot), half)
        if not is_recipe(snapshot):  # whose trajectory is not promised
            later = advance(name, snapshot, HALF, endings[name].get("steps", HALF))
            assert_close(observe(later), end, rtol=1e-4)


def is_recipe(snapshot):
    return "all" not in vcftrl.learning_rates(snapshot["state"])


def saved_in_format_3(name):
    return LOADERS["pickle"](FOLDERS[2] / "pickle")[name]


RECIPES = [name for name in OPTIMIZERS if is_recipe(fresh(name))]
OTHERS = [name for name in OPTIMIZERS if name not in RECIPES]


def assert_goes_on_as_it_did(name, snapshot, folder=FOLDERS[2]):
    """The next update is the old release's, but for one step's change of rate."""
    then = json.loads((folder / "next_updates.json").read_text())[name]
    params, state = snapshot["params"], snapshot["state"]
    updates, after = jax.jit(OPTIMIZERS[name].update)(
        gradient(params, HALF), state, params
    )
    sizes = [vcftrl.diagnostics(x).effective_step_size for x in (after, state)]
    assert_close(*sizes, rtol=0.01)
    # Kinds of leaves had rates of their own, and now all take the reported one.
    shares = np.array(optax.tree.get(state, "last_multipliers"))
    for new, old in zip(jax.tree.leaves(updates), map(np.array, then), strict=True):
        growth = np.vdot(new, old) / np.vdot(old, old)
        assert growth * max(shares.max(), 1) > 0.6
        assert growth * min(shares.min(), 1) < 1.5
        assert_close(new, growth * old, rtol=0, atol=0.05 * np.abs(old).max())


@pytest.mark.parametrize(
    ("folder", "name"),
    [
        pytest.param(folder, name, id=f"{folder.parent.name}-{name}")
        for folder in FOLDERS[2:5]
        for name in RECIPES
        if name in names_in(folder)
    ],
)
def test_a_recipe_keeps_its_direction_its_start_and_its_rate(folder, name):
    saved = LOADERS["pickle"](folder / "pickle")[name]
    snapshot = vcftrl.upgrade_state(saved, fresh(name), saved["params"])
    assert_goes_on_as_it_did(name, snapshot, folder)
    assert_close(*(vcftrl.learning_rates(x["state"]) for x in (snapshot, saved)))
    later = advance(name, snapshot, HALF, 1)
    starts = jax.tree.leaves_with_path(optax.tree.get(later["state"], "anchor"))
    first = dict(jax.tree.leaves_with_path(fresh(name)["params"]))
    assert_close([x for _, x in starts], [first[path] for path, _ in starts], atol=1e-4)


@pytest.mark.parametrize("name", KRON)
def test_moments_and_factors_are_kept(name):
    saved = LOADERS["pickle"](FOLDERS[4] / "pickle")[name]
    state = upgraded(saved, fresh(name)["state"])
    assert_equal(state.base_state[0], saved["state"].base_state)


@pytest.mark.parametrize("name", OTHERS)
def test_other_optimizers_need_no_upgrade(name):
    ending = json.loads((FOLDERS[2] / "endings.json").read_text())[name]
    containers = LOADERS["flax"](FOLDERS[2] / "flax")[name]
    restored = serialization.from_state_dict(fresh(name), containers)
    for snapshot in (saved_in_format_3(name), restored):
        later = advance(name, snapshot, HALF, ending["steps"])
        assert_close(observe(later), ending["end"], rtol=1e-4)


@pytest.mark.parametrize("name", ["auto", "autotune", "auto_muon"])
def test_an_unconverted_state_gets_an_error_that_names_the_cure(name, tmp_path):
    saved = saved_in_format_3(name)
    with pytest.raises(TypeError, match="upgrade_state"):
        advance(name, saved, HALF, 1)
    with pytest.raises(ValueError, match="upgrade_state"):
        serialization.from_bytes(fresh(name), serialization.to_bytes(saved))
    with ocp.StandardCheckpointer() as saver:
        saver.save(tmp_path / "old", jax.device_put(saved))
        saver.wait_until_finished()
        with pytest.raises(ValueError, match="upgrade_state"):
            saver.restore(tmp_path / "old", fresh(name))


@pytest.mark.parametrize("name", MISSORTED)
def test_a_saved_choice_of_matrices_outlives_more_saves(name):
    saved, like = saved_in_format_3(name), fresh(name)
    params = saved["params"]
    state = vcftrl.upgrade_state(jax.tree.leaves(saved["state"]), like["state"], params)
    again = serialization.msgpack_restore(serialization.to_bytes(state))
    state = vcftrl.upgrade_state(again, jax.eval_shape(lambda: like["state"]), params)
    assert_goes_on_as_it_did(name, {"params": params, "state": state})


def test_a_new_state_keeps_todays_choice_through_an_upgrade():
    half = advance("dotted", fresh("dotted"), 0, HALF)
    saved = serialization.msgpack_restore(serialization.to_bytes(half))
    restored = vcftrl.upgrade_state(saved, fresh("dotted"), saved["params"])
    assert_equal(*(advance("dotted", x, HALF, 15) for x in (restored, half)))


def test_orbax_does_not_restore_an_old_choice_of_axes_as_todays(tmp_path):
    old = saved_in_format_3("dotted")
    saved = vcftrl.upgrade_state(old, fresh("dotted"), old["params"])
    with ocp.StandardCheckpointer() as saver:
        saver.save(tmp_path / "old", jax.device_put(saved))
        saver.wait_until_finished()
        with pytest.raises(ValueError, match="shape"):
            saver.restore(tmp_path / "old", fresh("dotted"))


def test_pickled_diagnostics_open():
    reports = LOADERS["pickle"](FOLDERS[2] / "diagnostics")
    for name, ending in json.loads((FOLDERS[2] / "endings.json").read_text()).items():
        assert type(reports[name]) is vcftrl.Diagnostics
        assert_close(reports[name]._asdict(), ending["half"][1])


def test_an_old_state_can_be_read_but_not_stepped():
    params, state = unpickled("bare").values()
    assert vcftrl.diagnostics(state).step == HALF
    with pytest.raises(TypeError, match="upgrade_state"):
        OPTIMIZERS["bare"].update(params, state, params)
    with pytest.raises(TypeError, match="upgrade_state"):
        vcftrl.learning_rate(state)


def test_a_batch_of_old_states():
    def twice(tree):
        return jax.tree.map(lambda x: jnp.stack([x, x]), tree)

    saved, like = unpickled("bare"), fresh("bare")["state"]
    assert_equal(at(upgraded(twice(saved), twice(like)), 1), upgraded(saved, like))


@pytest.mark.cpu_only
def test_the_result_is_sharded_like_the_fresh_state():
    mesh = jax.make_mesh((2,), ("x",), axis_types=(AxisType.Auto,))
    saved, sharding = unpickled("bare"), NamedSharding(mesh, P("x"))
    like = OPTIMIZERS["bare"].init(jax.device_put(saved["params"], sharding))
    state = upgraded(saved, like)
    assert state.base_state[0].mean_grad["w"].sharding.is_equivalent_to(sharding, 2)
    assert_equal(state.base_state[0].recent_max, saved["state"].bound)


def test_the_state_of_an_nnx_optimizer():
    nnx = need("flax.nnx")
    saved = unpickled("bare")
    model = nnx.Dict({name: nnx.Param(x) for name, x in saved["params"].items()})
    optimizer = nnx.Optimizer(model, OPTIMIZERS["bare"], wrt=nnx.Param)
    containers = serialization.to_state_dict(saved)
    nnx.update(
        optimizer.opt_state, nnx.state(upgraded(containers, optimizer.opt_state))
    )
    grads = optax.tree.ones_like(nnx.state(model))
    optimizer.update(model, grads)

    state = upgraded(saved, fresh("bare")["state"])
    ones = optax.tree.ones_like(saved["params"])
    updates, _ = OPTIMIZERS["bare"].update(ones, state, saved["params"])
    expected = optax.apply_updates(saved["params"], updates)
    assert_close(nnx.to_pure_dict(nnx.state(model)), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"w": jnp.zeros(4)}, r"shape \(2, 3\) at bound/w, where like has shape \(4,"),
        ({"b": None, "c": jnp.zeros(2)}, "nothing at bound/c"),
    ],
)
def test_other_parameters_are_refused(change, message):
    saved = unpickled("bare")
    with pytest.raises(ValueError, match=message):
        upgraded(saved, OPTIMIZERS["bare"].init(saved["params"] | change))


def test_no_saved_array_is_dropped_in_silence():
    params, state = unpickled("bare").values()
    like = (fresh("bare")["state"],)
    with pytest.raises(ValueError, match="array at 1, for which like has no place"):
        vcftrl.upgrade_state((state, jnp.ones(2)), like, params)
    with pytest.raises(TypeError, match="msgpack_restore"):
        vcftrl.upgrade_state(b"", like, params)


@pytest.mark.parametrize("name", AROUND_AUTO)
def test_a_list_of_leaves_and_an_abstract_target(name):
    saved, like = unpickled(name), fresh(name)["state"]
    expected = upgraded(saved, like)
    assert_equal(upgraded(saved, jax.eval_shape(lambda: like)), expected)
    for state in (saved["state"], expected):
        flat = saved | {"state": jax.tree.leaves(state)}
        assert_equal(upgraded(flat, like), expected)
