"""What `auto_kron` does beyond the learner that it shares with the other recipes."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax.contrib import MuonDimensionNumbers

import vcftrl
from benchmarks.speed.steps import transformer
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

STEPS = 200
PARAMS = {
    "Dense_0": {"kernel": jnp.ones((3, 5)), "bias": jnp.ones(5)},
    "Dense_1": {"kernel": jnp.ones((5, 2))},
}
GRADS = random_grads(PARAMS, STEPS)
OPTIMIZER = vcftrl.auto_kron(2000)


@pytest.mark.parametrize(("mu_dtype", "decay"), [(None, 3.0), (jnp.bfloat16, 0.1)])
def test_it_is_autotune_around_the_documented_chain(x64, mu_dtype, decay):
    chain = optax.chain(
        vcftrl.scale_by_kron(mu_dtype=mu_dtype),
        optax.add_decayed_weights(decay),
        optax.scale(-1),
    )
    recipe = vcftrl.auto_kron(STEPS, weight_decay=decay, mu_dtype=mu_dtype)
    params, grads = optax.tree.cast((PARAMS, GRADS), float)
    (path, state), (expected, _) = (
        replay(x, params, grads) for x in (recipe, vcftrl.autotune(chain, STEPS))
    )
    assert_same_run(path, expected, PARAMS)
    # High enough that a cap for the decay's sake would have shown.
    assert decay * vcftrl.diagnostics(state).effective_step_size > 0.5


@pytest.mark.parametrize("recipe", [vcftrl.auto_kron, vcftrl.auto_muon])
@pytest.mark.parametrize(("dtype", "most"), [("float32", 9), ("bfloat16", 7)])
def test_bytes_for_a_parameter_with_a_short_momentum(recipe, dtype, most):
    shapes = transformer(2048, layers=22, vocabulary=32_000)
    params = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
    optimizer = recipe(
        matrices=[False] * 2 + [True] * (len(shapes) - 2), mu_dtype=jnp.bfloat16
    )
    state = jax.tree.leaves(jax.eval_shape(optimizer.init, params))
    size = sum(x.size for x in params)
    assert size > 1e9
    assert sum(x.size * x.dtype.itemsize for x in state) < most * size


def test_large_gradients_that_recur_still_move_a_kernel():
    """If the usual norm left them out, their clip would lead to the median, 0."""
    samples = 10.0 * (np.random.default_rng(0).random((3000, 16)) < 0.05)
    optimizer, start = vcftrl.auto_kron(len(samples), matrices=True), jnp.ones((2, 2))

    def body(carry, sample):
        return step(optimizer, *carry, carry[0] - sample), None

    def last(samples):
        return jax.lax.scan(body, (start, optimizer.init(start)), samples)[0][0]

    x = jax.vmap(last, 1)(samples).mean()
    assert abs(x - samples.mean()) < min(abs(x), abs(x - start.mean()))


@pytest.mark.parametrize("scale", [2.0**-40, 2.0**40])
def test_the_scale_of_the_loss_does_not_matter(scale):
    scaled, plain = (
        at(replay(OPTIMIZER, PARAMS, optax.tree.scale(factor, GRADS))[0], -1)
        for factor in (scale, 1)
    )
    assert_same_run(scaled, plain, PARAMS)


@pytest.mark.parametrize("width", [256, 768, 7680])
def test_the_state_of_a_transformer_is_under_three_times_its_size(width):
    shapes = transformer(width, layers=4, vocabulary=8192) + [(width, width)] * 12
    params = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes]
    optimizer = vcftrl.auto_kron(matrices=[False] * 2 + [True] * (len(shapes) - 2))
    state = jax.eval_shape(optimizer.init, params)
    sizes = [sum(x.size for x in jax.tree.leaves(tree)) for tree in (state, params)]
    assert 2 * sizes[1] < sizes[0] < 3 * sizes[1]
    assert (
        max(x.shape[-1] for x in jax.tree.leaves(state.base_state[0].factors)) <= 4096
    )


@pytest.mark.parametrize("matrices", [False, MuonDimensionNumbers(0, (1, 2))])
def test_a_state_made_for_other_matrices_is_refused(matrices):
    params = jnp.ones((2, 3, 4))
    state = vcftrl.auto_kron(matrices=MuonDimensionNumbers((0, 1), 2)).init(params)
    with pytest.raises(ValueError, match="another choice of matrices"):
        vcftrl.auto_kron(matrices=matrices).update(params, state, params)


def test_a_state_survives_pickle_and_flax_bytes():
    serialization = need("flax.serialization")
    _, state = replay(OPTIMIZER, PARAMS, GRADS)
    fresh, data = OPTIMIZER.init(PARAMS), serialization.to_bytes(state)
    assert_equal(pickle.loads(pickle.dumps(state)), state)
    assert_equal(serialization.from_bytes(fresh, data), state)
    containers = serialization.msgpack_restore(data)
    assert_equal(vcftrl.upgrade_state(containers, fresh, PARAMS), state)


@pytest.mark.parametrize(
    ("made", "used"),
    [("auto_muon", "auto_kron"), ("auto_kron", "auto_muon"), ("auto_kron", "auto")],
)
def test_another_recipes_state_is_refused(made, used):
    state = getattr(vcftrl, made)().init(PARAMS)
    with pytest.raises(TypeError, match=f"not made by {used}\\."):
        getattr(vcftrl, used)().update(PARAMS, state)


def test_an_empty_matrix_is_passed_over():
    params = {"empty": jnp.ones((0, 4)), "full": jnp.ones((2, 4))}
    optimizer = vcftrl.auto_kron(matrices=dict.fromkeys(params, MuonDimensionNumbers()))
    updates, _ = optimizer.update(params, optimizer.init(params), params)
    assert_close(updates, optax.tree.scale(-3e-5, params), atol=0)
