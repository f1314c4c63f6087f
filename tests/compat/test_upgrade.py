"""`vcftrl.upgrade_state`, on states that earlier releases saved."""

import json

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
from tests.compat.archives import TODAY, released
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
    vector,
)
from tests.optimizers import assert_close, assert_equal, at
from tests.packages import need

_BEFORE_6 = OPTIMIZERS.keys() - {"parameter_free"}
# The folders of runs, each with the optimizers that it holds.
RUNS = {
    "format-1/auto": AROUND_AUTO.keys(),
    "format-2/auto": AROUND_AUTO.keys(),
    "format-3/all": _BEFORE_6 - KRON.keys(),
    "format-4/all": _BEFORE_6 - KRON.keys(),
    "format-4/auto_kron": KRON.keys(),
    "format-5/all": _BEFORE_6,
    f"{TODAY}/all": OPTIMIZERS.keys(),
}
WITH_A_TARGET = "leaf-estimated", "linearithmic", "averaged", "constrained"


def loaded(run, way="pickle"):
    return LOADERS[way](released(f"{run}/{way}"))


def recorded(run, name):
    return json.loads(released(f"{run}/{name}.json").read_text())


def unpickled(name):
    return loaded("format-1/auto")[name]


def upgraded(saved, like):
    return vcftrl.upgrade_state(saved["state"], like, saved["params"])


def rms(difference):
    return np.sqrt(np.mean(difference**2))


def assert_reaches_its_end(name, snapshot, ending):
    """A recipe's trajectory is not promised, but it must not start again or stray."""
    half, steps = vector(snapshot["params"]), ending.get("steps", HALF)
    soon = vector(advance(name, snapshot, HALF, steps)["params"])
    assert rms(soon - half) > 0.3 * rms(vector(ending["end"][0]) - half)

    end = advance(name, snapshot, HALF, HALF)
    assert vcftrl.diagnostics(end["state"]).step == 2 * HALF
    unbroken = vector(advance(name, fresh(name), 0, 2 * HALF)["params"])
    # The gradient's noise moves the minimizer by up to 1.
    assert rms(vector(end["params"]) - unbroken) < 0.25 * rms(half - unbroken) + 1


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("way", LOADERS)
def test_the_run_continues(run, way):
    endings, snapshots = recorded(run, "endings"), loaded(run, way)
    assert set(snapshots) == set(endings) == set(RUNS[run])
    for name, saved in snapshots.items():
        snapshot = vcftrl.upgrade_state(saved, fresh(name), saved["params"])
        half, end = endings[name]["half"], endings[name]["end"]
        # The learner of format 4 had not gone far by then.
        assert half[1]["distance"] > (1e-3 if run.startswith("format-4") else 1)
        if is_recipe(snapshot):
            half[1]["grad_bound"] = np.inf  # `auto` had a G
            assert_reaches_its_end(name, snapshot, endings[name])
        else:
            later = advance(name, snapshot, HALF, endings[name].get("steps", HALF))
            assert_close(observe(later), end, rtol=1e-4)
        assert_close(observe(snapshot), half)


def is_recipe(snapshot):
    return "all" not in vcftrl.learning_rates(snapshot["state"])


def saved_in_format_3(name):
    return loaded("format-3/all")[name]


RECIPES = [name for name in OPTIMIZERS if is_recipe(fresh(name))]


def assert_goes_on_as_it_did(name, snapshot, run="format-3/all"):
    """The next update is the old release's, but for one step's change of rate."""
    then = recorded(run, "next_updates")[name]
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
    ("run", "name"),
    [
        (run, name)
        for run in ("format-3/all", "format-4/all", "format-4/auto_kron")
        for name in RECIPES
        if name in RUNS[run]
    ],
)
def test_a_recipe_keeps_its_direction_its_start_and_its_rate(run, name):
    saved = loaded(run)[name]
    snapshot = vcftrl.upgrade_state(saved, fresh(name), saved["params"])
    assert_goes_on_as_it_did(name, snapshot, run)
    later = advance(name, snapshot, HALF, 1)
    starts = jax.tree.leaves_with_path(optax.tree.get(later["state"], "anchor"))
    first = dict(jax.tree.leaves_with_path(fresh(name)["params"]))
    assert_close([x for _, x in starts], [first[path] for path, _ in starts], atol=1e-4)


@pytest.mark.parametrize("run", ["format-3/all", "format-4/all"])
def test_each_kind_of_leaf_reports_the_rate_that_it_had(run):
    saved = loaded(run)["boxed-autotune"]
    old = saved["state"]
    rates = vcftrl.learning_rates(upgraded(saved, fresh("boxed-autotune")["state"]))
    for kind, name in enumerate(["matrices", "embeddings", "heads", "vectors"]):
        last = old.gauges.last_rates[old.gauges.kinds == kind].max(initial=0)
        assert_close(rates[name], old.last_factor * last, atol=0)


@pytest.mark.parametrize("name", KRON)
def test_moments_and_factors_are_kept(name):
    saved = loaded("format-4/auto_kron")[name]
    state = upgraded(saved, fresh(name)["state"])
    assert_equal(state.base_state[0], saved["state"].base_state)


def test_another_regularizer_needs_no_upgrade():
    name = "quadratic"
    ending = recorded("format-3/all", "endings")[name]
    containers = loaded("format-3/all", "flax")[name]
    restored = serialization.from_state_dict(fresh(name), containers)
    for snapshot in (saved_in_format_3(name), restored):
        later = advance(name, snapshot, HALF, ending["steps"])
        assert_close(observe(later), ending["end"], rtol=1e-4)


@pytest.mark.parametrize(
    ("number", "name"),
    [(3, name) for name in ("auto", "autotune", "auto_muon")]
    + [(5, name) for name in ("autotune", "auto_kron", "global", "linearithmic")],
)
def test_an_unconverted_state_gets_an_error_that_names_the_cure(number, name, tmp_path):
    saved = loaded(f"format-{number}/all")[name]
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
    reports = LOADERS["pickle"](released("format-3/all/diagnostics"))
    for name, ending in recorded("format-3/all", "endings").items():
        assert type(reports[name]) is vcftrl.Diagnostics
        assert_close(reports[name]._asdict(), ending["half"][1])


@pytest.mark.parametrize("run", [run for run in RUNS if not run.startswith(TODAY)])
def test_an_old_state_is_not_read_or_stepped(run):
    name = min(RUNS[run] & {"wrapped", "auto_kron"})
    params, state = loaded(run)[name].values()
    with pytest.raises(TypeError, match="upgrade_state"):
        OPTIMIZERS[name].update(params, state, params)
    for read in (vcftrl.diagnostics, vcftrl.learning_rate, vcftrl.learning_rates):
        with pytest.raises(TypeError, match="upgrade_state"):
            read(state)


def test_the_state_of_a_later_release_is_refused():
    saved = fresh("auto")
    saved["state"] = saved["state"]._replace(format_6_for_upgrade_state=np.int32(99))
    with pytest.raises(ValueError, match="in format 99, but this release"):
        upgraded(saved, fresh("auto")["state"])


@pytest.mark.parametrize("run", RUNS)
def test_an_upgraded_state_can_be_donated(run):
    name = min(RUNS[run] & {"bare", "auto_kron"})
    state = upgraded(loaded(run)[name], fresh(name)["state"])
    buffers = [leaf.unsafe_buffer_pointer() for leaf in jax.tree.leaves(state)]
    assert len(set(buffers)) == len(buffers)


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
    with pytest.raises(ValueError, match="lists 29 arrays, but no release"):
        vcftrl.upgrade_state(jax.tree.leaves(state)[1:], like, params)
    lacking = optax.tree.set(state, phase=None)  # which no conversion reads
    with pytest.raises(ValueError, match="nothing at 0/learners/ftrl/phase"):
        vcftrl.upgrade_state((lacking,), like, params)
    with pytest.raises(TypeError, match="msgpack_restore"):
        vcftrl.upgrade_state(b"", like, params)


@pytest.mark.parametrize("run", RUNS)
def test_a_list_of_leaves_and_an_abstract_target(run):
    snapshots = loaded(run)
    for name in sorted(RUNS[run] & {*AROUND_AUTO, *MISSORTED, *KRON, *WITH_A_TARGET}):
        saved, like = snapshots[name], fresh(name)["state"]
        expected = upgraded(saved, like)
        abstract = jax.eval_shape(lambda like=like: like)
        assert_equal(upgraded(saved, abstract), expected)
        for state in (saved["state"], expected):
            flat = saved | {"state": jax.tree.leaves(state)}
            assert_equal(upgraded(flat, like), expected)
