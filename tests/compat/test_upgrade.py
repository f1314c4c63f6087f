"""`vcftrl.upgrade_state`, on states that earlier releases saved."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx, serialization
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import vcftrl
from tests.compat.upgrading import (
    AROUND_AUTO,
    HALF,
    LOADERS,
    MISSORTED,
    OPTIMIZERS,
    advance,
    fresh,
    observe,
)
from tests.optimizers import assert_close, assert_equal, at

FOLDERS = sorted((Path(__file__).parent / "saved_states").glob("format-*/a*"))


def unpickled(name):
    return LOADERS["pickle"](FOLDERS[0] / "pickle")[name]


def upgraded(saved, like):
    return vcftrl.upgrade_state(saved["state"], like, saved["params"])


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.parent.name)
@pytest.mark.parametrize("way", LOADERS)
def test_the_run_continues(folder, way):
    endings = json.loads((folder / "endings.json").read_text())
    snapshots = LOADERS[way](folder / way)
    assert set(snapshots) == set(OPTIMIZERS if folder.name == "all" else AROUND_AUTO)
    for name, saved in snapshots.items():
        snapshot = vcftrl.upgrade_state(saved, fresh(name), saved["params"])
        half, end = endings[name]["half"], endings[name]["end"]
        assert half[1]["distance"] > 1
        assert_close(observe(snapshot), half)
        later = advance(name, snapshot, HALF, endings[name].get("steps", HALF))
        assert_close(observe(later), end, rtol=1e-4)


def assert_continues(name, snapshot):
    ending = json.loads((FOLDERS[2] / "endings.json").read_text())[name]
    later = advance(name, snapshot, HALF, ending["steps"])
    assert_close(observe(later), ending["end"], rtol=1e-4)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_pickle_of_format_3_needs_no_upgrade(name):
    assert_continues(name, LOADERS["pickle"](FOLDERS[2] / "pickle")[name])


@pytest.mark.parametrize(
    "name", [x for x in OPTIMIZERS if x not in ("boxed", "partitioned")]
)
def test_flax_restores_format_3_into_a_fresh_state(name):
    """It refuses those two, in which a leaf that had Adam would now get Muon."""
    saved = LOADERS["flax"](FOLDERS[2] / "flax")[name]
    assert_continues(name, serialization.from_state_dict(fresh(name), saved))


@pytest.mark.parametrize("name", MISSORTED)
def test_a_saved_choice_of_matrices_is_not_todays_and_outlives_more_saves(name):
    saved, like = LOADERS["pickle"](FOLDERS[2] / "pickle")[name], fresh(name)
    params = saved["params"]
    todays = observe(advance(name, like, 0, HALF))[0]
    assert (
        optax.tree.norm(jax.tree.map(lambda x, y: x - jnp.array(y), params, todays))
        > 0.05
    )

    state = vcftrl.upgrade_state(jax.tree.leaves(saved["state"]), like["state"], params)
    again = serialization.msgpack_restore(serialization.to_bytes(state))
    state = vcftrl.upgrade_state(again, jax.eval_shape(lambda: like["state"]), params)
    assert_continues(name, {"params": params, "state": state})


def test_a_new_state_keeps_todays_choice_through_an_upgrade():
    half = advance("dotted", fresh("dotted"), 0, HALF)
    saved = serialization.msgpack_restore(serialization.to_bytes(half))
    restored = vcftrl.upgrade_state(saved, fresh("dotted"), saved["params"])
    assert_equal(*(advance("dotted", x, HALF, 15) for x in (restored, half)))


def test_orbax_does_not_restore_an_old_choice_of_axes_as_todays(tmp_path):
    saved = LOADERS["pickle"](FOLDERS[2] / "pickle")["dotted"]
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


def test_the_result_is_sharded_like_the_fresh_state():
    mesh = jax.make_mesh((2,), ("x",), axis_types=(AxisType.Auto,))
    saved, sharding = unpickled("bare"), NamedSharding(mesh, P("x"))
    like = OPTIMIZERS["bare"].init(jax.device_put(saved["params"], sharding))
    state = upgraded(saved, like)
    assert state.mean_push["w"].sharding.is_equivalent_to(sharding, 2)
    assert_equal(state.mean_push, saved["state"].momentum)


def test_the_state_of_an_nnx_optimizer():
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
