"""The paper's algorithm when its updates or the parameters are edited after it."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vcftrl
from tests import reference
from tests.optimizers import (
    assert_close,
    assert_equal,
    assert_same_run,
    every_block_mode,
    minimize,
    random_grads,
    replay,
    slow,
    step,
    sweep,
)
from tests.wrappers.least_squares import SETS, STEPS, ends, excess, least_loss, loss
from vcftrl.regularizers import linearithmic

LIMIT = 0.03
ADAPTIVE = vcftrl.vcftrl(None, schedule="adaptive")
FITTING = vcftrl.parameter_free(STEPS)
OPTIMIZERS = {
    "adaptive": ADAPTIVE,
    "polynomial": vcftrl.vcftrl(None),
    "leaf": vcftrl.vcftrl(12.0, blocks="leaf"),
    "coordinate": vcftrl.vcftrl(None, schedule="adaptive", blocks="coordinate"),
    "parameter_free": FITTING,
    "rescaled_ftrl": vcftrl.rescaled_ftrl(
        linearithmic(), lambda count: (count + 1.0) ** -0.55 / 12
    ),
}
# In the quick tests each optimizer meets one set. The l1 ball takes longest.
PAIRS = [
    (name, shape) if i == j else slow(name, shape)
    for i, name in enumerate(OPTIMIZERS)
    for j, shape in enumerate(sorted(SETS, key=lambda shape: shape == "l1 ball"))
]
followers = pytest.mark.parametrize(
    "optimizer", [ADAPTIVE, FITTING], ids=["vcftrl", "parameter_free"]
)


@pytest.mark.parametrize(("name", "shape"), PAIRS)
def test_a_projection_after_each_step(name, shape):
    assert excess(OPTIMIZERS[name], SETS[shape]) < LIMIT


@followers
@pytest.mark.parametrize("shape", [slow("box"), "simplex"])
def test_a_projection_from_a_start_far_outside(optimizer, shape):
    assert excess(optimizer, SETS[shape], start=-50.0) < LIMIT


@followers
@pytest.mark.parametrize("shape", [slow("orthant"), "ball"])
def test_a_projection_in_half_precision(optimizer, shape):
    assert excess(optimizer, SETS[shape], dtype=jnp.bfloat16) < LIMIT


@followers
def test_a_projection_in_the_chain_after_a_decay(optimizer):
    decay = optax.scale_by_schedule(optax.linear_schedule(1.0, 0.0, STEPS))
    chain = optax.chain(optimizer, decay, optax.keep_params_nonnegative())
    assert loss(ends(chain)).max() - least_loss(SETS["orthant"]) < LIMIT


def every_other_is_zero(x):
    return x * (np.arange(20) % 2)


@followers
def test_coordinates_that_are_frozen_afterwards(optimizer):
    assert excess(optimizer, every_other_is_zero) < LIMIT


@pytest.mark.parametrize("schedule", ["polynomial", 1.0])
def test_a_steady_push_against_a_bound_stops_growing(schedule):
    optimizer = optax.chain(
        vcftrl.vcftrl(1.0, schedule=schedule), optax.keep_params_nonnegative()
    )
    x, state = minimize(optimizer, lambda x: x, jnp.asarray(3.0), 5000)
    assert x == 0
    assert vcftrl.diagnostics(state).distance < 300


@followers
def test_scaled_updates(optimizer):
    least = 0.001 if optimizer is ADAPTIVE else 0.01
    factors = jnp.array([least, 0.03, 0.1, 0.5, 1.9, 2, 2.5, 3, 10])
    found = jax.vmap(lambda c: ends(optax.chain(optimizer, optax.scale(c))))(factors)
    assert np.all(loss(found).max(1) - least_loss() < LIMIT)


AFTERWARDS = {
    "clipped": optax.clip_by_global_norm(0.01),
    "decayed": optax.scale_by_schedule(optax.linear_schedule(1.0, 0.0, STEPS)),
    "averaged": optax.ema(0.99),
    "accumulated": optax.apply_every(8),
    "in pairs": optax.apply_every(2),
    "weight decay": optax.add_decayed_weights(-1e-4),
}


@followers
@pytest.mark.parametrize(
    "edit", sweep(AFTERWARDS, "clipped", "averaged", "accumulated")
)
def test_edited_updates(optimizer, edit):
    assert excess(optax.chain(optimizer, edit)) < LIMIT


EDITS = {
    "shrunk": lambda x, t, key: 0.999 * x,
    "perturbed": lambda x, t, key: x + 1e-3 * jax.random.normal(key, x.shape),
    "replaced": lambda x, t, key: jnp.where(t == 1000, -x, x),
}


@followers
@pytest.mark.parametrize("edit", sweep(EDITS, "shrunk", "replaced"))
def test_edited_weights(optimizer, edit):
    if optimizer is FITTING and edit is EDITS["shrunk"]:
        # With a horizon the steps end at 0, and a steady shrinking has the last word.
        optimizer = vcftrl.parameter_free()
    assert excess(optimizer, edit=edit) < LIMIT


@followers
def test_lookahead(optimizer):
    optimizer, target = optax.lookahead(optimizer, 5, 0.5), jnp.array([30.0, -4.0])

    def body(carry, _):
        return step(optimizer, *carry, jnp.tanh(carry[0].fast - target)), None

    start = optax.LookaheadParams.init_synced(jnp.zeros(2))
    end, _ = jax.lax.scan(body, (start, optimizer.init(start)), length=3000)[0]
    assert_close(end.slow, target, rtol=0, atol=0.1)


@followers
def test_weights_that_are_replaced_stay_replaced(optimizer):
    grads = random_grads(jnp.zeros(3), 20)
    path, state = replay(optimizer, jnp.zeros(3), grads)
    kept, replaced = (
        optimizer.update(grads[0], state, path[-1] + x)[0] for x in (0, 5)
    )
    assert_same_run(replaced, kept, 0)


@followers
def test_a_leaf_with_no_gradient_gets_no_update_however_it_is_edited(optimizer):
    def body(carry, grad):
        params, state = carry
        updates, state = optimizer.update([grad, jnp.zeros(2)], state, params)
        weights, statistics = optax.apply_updates(params, updates)
        return ([weights, statistics + 1e-3], state), (weights, updates[1])

    start, grads = [jnp.zeros(3), jnp.ones(2)], random_grads(jnp.zeros(3), 100)
    _, (path, idle) = jax.lax.scan(body, (start, optimizer.init(start)), grads)
    assert not idle.any()
    assert_same_run(path, replay(optimizer, start[0], grads)[0], start[0])


@every_block_mode
@pytest.mark.parametrize("is_given", [np.zeros(40), np.arange(40) % 5 > 1])
def test_params_may_be_given_in_some_steps_only(blocks, is_given):
    optimizer, x = vcftrl.vcftrl(1.0, blocks=blocks), jnp.zeros(())
    state, grads = optimizer.init(x), random_grads(x, 40)
    for grad, given in zip(grads, is_given, strict=True):
        update, state = optimizer.update(grad, state, x if given else None)
        x = optax.apply_updates(x, update)
    assert_same_run(x, reference.offsets(grads, 1.0)[-1], 0)


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
@pytest.mark.rounding
def test_half_precision_stays_within_a_bit_of_the_exact_run(dtype):
    grads = jnp.tile(jnp.array([-0.5, 0.25, 0], dtype), (2000, 1))
    optimizer = vcftrl.vcftrl(16.0, initial_scale=0.5)
    path, _ = replay(optimizer, jnp.full(3, 1.5, dtype), grads)
    expected = 1.5 + reference.offsets(grads, 16.0, initial_scale=0.5)
    bit = float(jnp.finfo(dtype).eps)
    assert (
        abs(expected[-1, 0] - 1.5)
        > 10 * bit
        > 20 * abs(np.diff(expected[20:, 0])).max()
    )
    assert_close(path, expected, rtol=0, atol=bit)


@followers
def test_an_infinite_parameter_with_no_gradient_spoils_nothing(optimizer):
    start = jnp.array([0.0, -jnp.inf])
    grads = random_grads(start).at[:, 1].set(0)
    path, state = replay(optimizer, start, grads)
    assert_same_run(path[:, 0], replay(optimizer, start[0], grads[:, 0])[0], 0)
    assert_equal(path[-1, 1], -np.inf)
    chex.assert_tree_all_finite(state)
