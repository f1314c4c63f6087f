"""What `auto_muon` does beyond the learner that it shares with `autotune`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization

import vcftrl
from benchmarks.harness.autotune_switches import (
    CHANGES,
    MuonSwitches,
    Safeguards,
    around,
    variant,
)
from tests.optimizers import (
    assert_close,
    assert_equal,
    assert_same_run,
    at,
    random_grads,
    replay,
    step,
)

STEPS = 120
PARAMS = {
    "Embed_0": {"embedding": jnp.ones((3, 2))},
    "Dense_0": {"kernel": jnp.ones((2, 4)), "bias": jnp.ones(4)},
    "Dense_1": {"kernel": jnp.ones((4, 3))},
}
# The drift turns round, so that the bets peak and fall.
GRADS = jax.tree.map(
    lambda g: (g.T * np.where(np.arange(STEPS) < 70, 1, -1)).T,
    random_grads(PARAMS, STEPS),
)
OPTIMIZER = vcftrl.auto_muon(200)


def last_of(optimizer=OPTIMIZER, grads=GRADS):
    return at(replay(optimizer, PARAMS, grads)[0], -1)


def test_it_is_the_benchmarks_variant_on_optaxs_muon_and_every_switch_matters():
    run = jax.jit(
        lambda r: at(replay.__wrapped__(variant(200, r), PARAMS, GRADS)[0], -1)
    )
    plain = run(MuonSwitches())
    assert_same_run(last_of(), plain, PARAMS, rtol=0, atol=2e-4)
    for name, recipe in CHANGES.items():
        assert optax.tree.norm(optax.tree.sub(run(recipe), plain)) > 2e-3, name


def test_autotune_is_the_benchmarks_variant_and_each_safeguard_matters():
    base = optax.chain(optax.add_decayed_weights(0.5), optax.sgd(1.0, momentum=0.9))
    run = jax.jit(
        lambda s: at(replay.__wrapped__(around(base, 200, s), PARAMS, GRADS)[0], -1)
    )
    plain = run(Safeguards())
    assert_same_run(last_of(vcftrl.autotune(base, 200)), plain, PARAMS, atol=2e-4)
    for off in (Safeguards(limits_slopes=False), Safeguards(has_units=False)):
        assert optax.tree.norm(optax.tree.sub(run(off), plain)) > 2e-3, off


@pytest.mark.parametrize("scale", [2.0**-40, 2.0**40])
def test_the_scale_of_the_loss_does_not_matter(scale):
    assert_same_run(last_of(grads=optax.tree.scale(scale, GRADS)), last_of(), PARAMS)


def test_rare_large_gradients_keep_their_weight():
    """Gradients that are each divided by their norm would find the median, 0."""
    samples = 10.0 * (np.random.default_rng(0).random(3000) < 0.05)
    optimizer = vcftrl.auto_muon(len(samples))
    (x, _), _ = jax.lax.scan(
        lambda carry, sample: (step(optimizer, *carry, carry[0] - sample), None),
        (jnp.float32(3), optimizer.init(jnp.float32(3))),
        samples,
    )
    assert abs(x - samples.mean()) < abs(x)


def test_one_huge_gradient_does_not_stall_adam():
    grads = jax.tree.map(lambda g: g.at[60].multiply(1e8), GRADS)
    (spiked, _), (plain, _) = (replay(OPTIMIZER, PARAMS, g) for g in (grads, GRADS))
    moves = [np.diff(p["Dense_0"]["bias"][-20:], axis=0) for p in (spiked, plain)]
    assert np.linalg.norm(moves[0]) > np.linalg.norm(moves[1]) / 100


@pytest.mark.parametrize("strength", [0.5, 1e9])
def test_weight_decay_is_scaled_by_the_rate_and_stops_at_zero(strength):
    mask = {"Embed_0": False, "Dense_0": {"kernel": True, "bias": False}, "Dense_1": 0}
    decaying = vcftrl.auto_muon(200, weight_decay=strength, weight_decay_mask=mask)
    arguments = at(GRADS, 0), OPTIMIZER.init(PARAMS), PARAMS
    (updates, state), (expected, _) = (
        x.update(*arguments) for x in (decaying, OPTIMIZER)
    )
    expected["Dense_0"]["kernel"] -= min(strength * vcftrl.learning_rate(state), 1)
    assert_close(updates, expected, atol=1e-10)
    with pytest.raises(ValueError, match="weight_decay needs the parameters"):
        decaying.update(*arguments[:2])


def test_the_cap_holds_for_every_kind_and_the_run_ends():
    optimizer = vcftrl.auto_muon(100, max_step_size=1e-3)
    path, state = replay(optimizer, PARAMS, GRADS)
    assert_close(state.gauges.last_rates.max(), 1e-3, rtol=0.5)
    largest = max(np.abs(np.diff(x, axis=0)).max() for x in jax.tree.leaves(path))
    assert 2e-4 < largest < 2e-3
    assert_equal(at(path, -1), at(path, 99))
    assert vcftrl.learning_rate(state) == 0


def test_matrices_keep_no_second_moment():
    params = {"hidden": jnp.zeros((100, 100)), "head": jnp.zeros((100, 10))}
    size = optax.tree.size(OPTIMIZER.init(params))
    assert 0 < size - (2 * 10_000 + 3 * 1000) < 200


def test_a_state_made_for_other_matrices_is_refused():
    with pytest.raises(ValueError, match="another choice of matrices"):
        vcftrl.auto_muon(matrices=False).update(PARAMS, OPTIMIZER.init(PARAMS))


def test_a_state_survives_pickle_and_flax_bytes():
    _, state = replay(OPTIMIZER, PARAMS, GRADS)
    fresh, data = OPTIMIZER.init(PARAMS), serialization.to_bytes(state)
    assert_equal(pickle.loads(pickle.dumps(state)), state)
    assert_equal(serialization.from_bytes(fresh, data), state)
    containers = serialization.msgpack_restore(data)
    assert_equal(vcftrl.upgrade_state(containers, fresh, PARAMS), state)
