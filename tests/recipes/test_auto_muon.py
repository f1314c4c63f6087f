"""What `auto_muon` does beyond the learner that it shares with `autotune`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vcftrl
from tests.optimizers import (
    assert_close,
    assert_equal,
    assert_same_run,
    at,
    random_grads,
    replay,
    step,
)
from tests.packages import need
from vcftrl._directions._muon import scale_by_muon

STEPS = 120
PARAMS = {
    "Embed_0": {"embedding": jnp.ones((3, 2))},
    "Dense_0": {"kernel": jnp.ones((2, 4)), "bias": jnp.ones(4)},
    "Dense_1": {"kernel": jnp.ones((4, 3))},
}
# The drift turns round, so that the rate peaks and falls.
GRADS = jax.tree.map(
    lambda g: (g.T * np.where(np.arange(STEPS) < 70, 1, -1)).T,
    random_grads(PARAMS, STEPS),
)
OPTIMIZER = vcftrl.auto_muon(200)


def last_of(optimizer=OPTIMIZER, grads=GRADS):
    return at(replay(optimizer, PARAMS, grads)[0], -1)


def test_its_direction_is_optaxs_muon_on_normalized_gradients():
    muon = optax.contrib.muon(
        1.0,
        beta=0.9,
        adam_b2=0.99,
        muon_weight_dimension_numbers=vcftrl.matrix_axes,
        consistent_rms=0.2,
    )

    def normalized(grads):
        norms = np.linalg.norm(grads.reshape(STEPS, -1), axis=1)
        squares = [norms[0] ** 2]
        for t, norm in enumerate(norms):
            squares.append(squares[-1] + 16 / (t + 16) * (norm**2 - squares[-1]))
        return (grads.T / np.sqrt(squares[1:])).T

    def body(states, grads):
        updates, state = direction.update(grads[0], states[0])
        expected, other = muon.update(grads[1], states[1], PARAMS)
        return (state, other), (updates, expected)

    direction = optax.chain(scale_by_muon(None, None), optax.scale(-1))
    states = direction.init(PARAMS), muon.init(PARAMS)
    both = GRADS, jax.tree.map(normalized, GRADS)
    assert_close(*jax.lax.scan(body, states, both)[1], atol=1e-4)


@pytest.mark.parametrize(
    ("steps", "expected"), [(300, 0.9), (4000, 0.95), (9999, 0.96)]
)
def test_the_momentum_grows_with_the_run(steps, expected):
    _, state = replay(OPTIMIZER, PARAMS, GRADS)
    state = optax.tree.set(state, samples=jnp.int32(steps))
    _, after = OPTIMIZER.update(optax.tree.zeros_like(PARAMS), state, PARAMS)
    old, new = (x.base_state[0].first_moment for x in (state, after))
    assert_close(new, optax.tree.scale(expected, old), rtol=5e-4)


@pytest.mark.parametrize("scale", [2.0**-40, 2.0**40])
def test_the_scale_of_the_loss_does_not_matter(scale):
    assert_same_run(last_of(grads=optax.tree.scale(scale, GRADS)), last_of(), PARAMS)


def test_rare_large_gradients_keep_their_weight():
    """Gradients that are each divided by their norm would find the median, 0."""
    samples = 10.0 * (np.random.default_rng(0).random((3000, 16)) < 0.05)
    optimizer, start = vcftrl.auto_muon(len(samples)), jnp.float32(3)

    def last(samples):
        return jax.lax.scan(
            lambda carry, sample: (step(optimizer, *carry, carry[0] - sample), None),
            (start, optimizer.init(start)),
            samples,
        )[0][0]

    x = jax.vmap(last, 1)(samples).mean()
    assert abs(x - samples.mean()) < min(abs(x), abs(x - start))


def test_one_huge_gradient_does_not_stall_adam():
    grads = jax.tree.map(lambda g: g.at[60].multiply(1e8), GRADS)
    (spiked, _), (plain, _) = (replay(OPTIMIZER, PARAMS, g) for g in (grads, GRADS))
    moves = [np.diff(p["Dense_0"]["bias"][-20:], axis=0) for p in (spiked, plain)]
    assert np.linalg.norm(moves[0]) > np.linalg.norm(moves[1]) / 100


def test_weight_decay_is_scaled_by_the_rate():
    mask = {"Embed_0": False, "Dense_0": {"kernel": True, "bias": False}, "Dense_1": 0}
    decaying = vcftrl.auto_muon(200, weight_decay=0.5, weight_decay_mask=mask)
    arguments = at(GRADS, 0), OPTIMIZER.init(PARAMS), PARAMS
    (updates, state), (expected, _) = (
        x.update(*arguments) for x in (decaying, OPTIMIZER)
    )
    expected["Dense_0"]["kernel"] -= 0.5 * vcftrl.learning_rate(state)
    assert_close(updates, expected, atol=1e-10)


def test_the_cap_holds_for_every_kind_and_the_run_ends():
    optimizer = vcftrl.auto_muon(100, max_step_size=1e-3)
    path, state = replay(optimizer, PARAMS, GRADS)
    _, early = replay(optimizer, PARAMS, at(GRADS, slice(60)))
    assert_close(list(vcftrl.learning_rates(early).values()), [0.41e-3] * 4)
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
        vcftrl.auto_muon(matrices=False).update(PARAMS, OPTIMIZER.init(PARAMS), PARAMS)


def test_a_state_survives_pickle_and_flax_bytes():
    serialization = need("flax.serialization")
    _, state = replay(OPTIMIZER, PARAMS, GRADS)
    fresh, data = OPTIMIZER.init(PARAMS), serialization.to_bytes(state)
    assert_equal(pickle.loads(pickle.dumps(state)), state)
    assert_equal(serialization.from_bytes(fresh, data), state)
    containers = serialization.msgpack_restore(data)
    assert_equal(vcftrl.upgrade_state(containers, fresh, PARAMS), state)
