"""`scale_by_kron`: its laws, and cases worked by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax.contrib import MuonDimensionNumbers

import vcftrl
from tests.optimizers import assert_close, assert_equal, at, random_grads
from tests.step_size import network

WHITENING = vcftrl.scale_by_kron(matrices=True)


@jax.jit(static_argnums=0)
def directions(optimizer, grads):
    return jax.lax.scan(
        lambda state, grad: optimizer.update(grad, state)[::-1],
        optimizer.init(at(grads, 0)),
        grads,
    )[1]


def test_two_steps_of_a_vector_by_hand():
    # The usual norm is 2, and then √(4/17 + 16/17), which normalizes −1 to:
    grad = -((17 / 20) ** 0.5)
    mean = (0.9 + grad) / 1.9
    blend = mean + 0.1**0.5 / 2 * (grad - mean)
    second = blend / ((0.99 + grad**2) / 1.99) ** 0.5
    assert_close(directions(WHITENING, jnp.array([2.0, -1.0])), np.array([1, second]))


@pytest.mark.parametrize("shape", [(5, 3), (259, 6)], ids=["whole", "in blocks"])
def test_a_kernel_starts_along_its_gradient_and_keeps_one_size(shape):
    grads = random_grads(jnp.zeros(shape), 200).at[100].multiply(1e3)
    found = directions(WHITENING, grads)
    assert_close(found[0], 0.2 * grads[0] / np.sqrt(np.mean(grads[0] ** 2)))
    assert_close(np.sqrt(np.mean(found**2, axis=(1, 2))), np.full(200, 0.2))


def test_a_steady_gradient_is_orthogonalized():
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(n, 6)))[0] for n in (6, 6))
    grad = np.float32(left * np.geomspace(1, 0.01, 6) @ right.T)
    last = directions(WHITENING, np.stack([grad] * 100))[-1]
    assert_close(last, 0.2 * 6**0.5 * left @ right.T, atol=0.02)


@pytest.mark.parametrize("shape", [(5, 3), (259, 6)], ids=["whole", "in blocks"])
def test_noise_of_unequal_rows_and_columns_comes_out_white(shape):
    rng = np.random.default_rng(0)
    rows, columns = (np.geomspace(1, 0.1, n) for n in shape)
    grads = np.float32(rows[:, None] * rng.normal(size=(4000, *shape)) * columns)
    found = directions(WHITENING, grads)[1000:]
    for axis in (1, 2):
        sizes = np.sqrt(np.mean(found**2, axis=(0, axis)))
        assert sizes.max() < 1.5 * sizes.min()  # the gradient's differ tenfold


def test_a_spike_counts_as_three_usual_gradients():
    steady = np.tile(np.eye(2, dtype="f"), (2000, 1, 1))
    steady[-1] = [[1, 1e6], [1e6, 1]]  # an entry with no gradient would not move
    last = directions(WHITENING, steady)[-1]
    weight = 0.02 + 0.98 * 0.02**0.5 / 2  # of the latest gradient
    assert_close(last[0, 1] / last[0, 0], 3 * weight / (1 - weight), rtol=1e-3)


def test_kernels_of_one_shape_share_a_stack_and_nothing_else(x64):
    """They are a plain, a transposed and a convolution's kernel, and two by `scan`."""
    grads = random_grads(jnp.zeros((4, 6, 4)), 40) * np.arange(1, 5)[:, None, None]
    grads = jnp.concatenate([grads, -2 * grads[:, 3:]], axis=1)
    tree = {
        "plain": grads[:, 0],
        "transposed": grads[:, 1].mT,
        "convolution": grads[:, 2].reshape(-1, 2, 3, 4),
        "scanned": grads[:, 3:].transpose(0, 2, 1, 3),
    }
    matrices = dict.fromkeys(tree, MuonDimensionNumbers(0, 1)) | {
        "convolution": MuonDimensionNumbers((0, 1), 2),
        "scanned": MuonDimensionNumbers(0, 2),
    }
    optimizer = vcftrl.scale_by_kron(matrices=matrices)
    assert list(optimizer.init(at(tree, 0)).factors) == ["6x4"]
    found = directions(optimizer, tree)
    alone = [directions(WHITENING, grads[:, i]) for i in range(5)]
    assert_close(found["plain"], alone[0], atol=1e-8)
    assert_close(found["transposed"].mT, alone[1], atol=1e-8)
    assert_close(found["convolution"].reshape(-1, 6, 4), alone[2], atol=1e-8)
    assert_close(found["scanned"][:, :, 1], alone[4], atol=1e-8)


def test_a_bad_gradient_leaves_the_state_as_it_was():
    grads = random_grads(jnp.zeros((5, 3)))
    _, state = WHITENING.update(grads[0], WHITENING.init(grads[0]))
    update, after = WHITENING.update(grads[1].at[0, 0].set(np.nan), state)
    assert_equal(after, state)
    assert np.isfinite(update).all()


def in_a_plain_chain(steps, decay, mu_dtype=None):
    return optax.chain(
        optax.clip_by_global_norm(1.0),
        vcftrl.scale_by_kron(mu_dtype=mu_dtype),
        optax.add_decayed_weights(decay),
        optax.scale_by_learning_rate(lambda count: 0.02 * (1 - count / steps)),
    )


def with_a_short_momentum(steps, decay):
    return in_a_plain_chain(steps, decay, jnp.bfloat16)


@pytest.mark.slow
def test_it_trains_with_an_ordinary_schedule_also_in_bfloat16():
    change = network.Change()
    plain = network.median_error(in_a_plain_chain, change)
    errors, _, states = network.runs(with_a_short_momentum, change)
    assert plain < network.tuned_adamw(change)
    assert_close(np.median(errors), plain, rtol=0.01)
    assert {x.dtype.name for x in jax.tree.leaves(states[1].first_moment)} == {
        "bfloat16"
    }


@pytest.mark.parametrize("dtype", [jnp.int32, "half a float", 16])
def test_a_bad_dtype(dtype):
    with pytest.raises(TypeError, match="mu_dtype must be"):
        vcftrl.scale_by_kron(mu_dtype=dtype)
