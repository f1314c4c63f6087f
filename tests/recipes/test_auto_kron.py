"""What `auto_kron` does beyond the learner that it shares with the other recipes."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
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


def directions(optimizer, params, grads, kind="matrices"):
    def body(state, grads):
        update, state = optimizer.update(grads, state)
        return state, optax.tree.scale(1 / vcftrl.learning_rates(state)[kind], update)

    return jax.lax.scan(body, optimizer.init(params), grads)[1]


def with_spikes(grads):
    """One lies between the matrices' clip and the other leaves', and one above both."""
    return jax.tree.map(lambda g: g.at[100].multiply(7).at[150].multiply(1e3), grads)


def momenta(grads, clip):
    """Yields the manual's N and second moment, for one leaf, in float64."""
    grads = np.float64(grads)
    usual, first, second = np.sum(grads[0] ** 2), 0, 0
    for t, grad in enumerate(grads):
        square = np.sum(grad**2)
        usual += 16 / (t + 16) * (min(square, 100 * usual) - usual)
        grad = grad / max(usual, square / clip**2) ** 0.5
        beta = np.clip(t / (t + 16), 0.9, 0.98)
        first += (1 - beta) / (1 - beta ** (t + 1)) * (grad - first)
        second += 0.01 / (1 - 0.99 ** (t + 1)) * (grad**2 - second)
        yield first + (1 - beta) ** 0.5 / 2 * (grad - first), second


def whitened(grads, blocks=1):
    """Yields the manual's update for a tall kernel, with whole matrices as factors."""
    size = -(-grads.shape[1] // blocks)
    sides = [(blocks, size), (1, grads.shape[2])]
    factors = [np.eye(n) for n in grads.shape[1:]]
    for t, (momentum, _) in enumerate(momenta(grads, clip=3)):
        white = factors[0] @ momentum @ factors[1]
        white /= np.sqrt(np.mean(white**2))
        yield -0.2 * white
        for side, rows in enumerate((white, white.T)):
            if t >= 30 and t % 4 != 2 * side:
                continue
            (count, size), n = sides[side], len(rows)
            mask = scipy.linalg.block_diag(*[np.ones((size, size))] * count)[:n, :n]
            gram = mask * (rows @ rows.T) / rows.shape[1]
            probes = np.sin(np.outer((np.arange(n) % size + 1) ** 2, [1, 2, 3, 4]))
            twice = gram @ gram @ probes
            largest = 1.1 * np.linalg.norm(gram @ twice) / np.linalg.norm(twice)
            kept = np.eye(n) - 0.3 * (gram - np.eye(n)) / (1 + largest)
            factor, leak = kept @ factors[side] @ kept, 0.001 * (1 + t / 1000)
            factors[side] = (1 - leak) * n * factor / factor.trace() + leak * np.eye(n)


@pytest.mark.parametrize(("shape", "blocks"), [((5, 3), 1), ((259, 6), 5)])
def test_a_kernel_follows_its_formulas(x64, shape, blocks):
    params = jnp.zeros(shape)
    grads = with_spikes(random_grads(params, STEPS))
    found = directions(vcftrl.auto_kron(2000, matrices=True), params, grads)
    assert_close(found, np.stack([*whitened(grads, blocks)]), atol=1e-8)


@pytest.mark.parametrize(
    ("layer", "leaf", "kind"),
    [("Dense_0", "bias", "vectors"), ("Dense_1", "kernel", "heads")],
)
def test_the_other_leaves_follow_theirs(layer, leaf, kind):
    grads = with_spikes(GRADS)
    found = directions(OPTIMIZER, PARAMS, grads, kind)[layer][leaf]
    moments = momenta(grads[layer][leaf], clip=10)
    expected = [-first / second**0.5 for first, second in moments]
    assert_close(found, np.stack(expected), atol=1e-5)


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


def test_a_steady_gradient_is_orthogonalized():
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(n, 6)))[0] for n in (6, 6))
    grad = np.float32(left * np.geomspace(1, 0.01, 6) @ right.T)
    optimizer = vcftrl.auto_kron(2000, matrices=True)
    last = directions(optimizer, grad, np.stack([grad] * 100))[-1]
    assert_close(last, -0.2 * 6**0.5 * left @ right.T, atol=0.02)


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
    optimizer = vcftrl.auto_kron(2000, matrices=matrices)
    assert list(optimizer.init(at(tree, 0)).base_state.factors) == ["6x4"]
    found = directions(optimizer, at(tree, 0), tree)
    alone = [np.stack([*whitened(grads[:, i])]) for i in range(5)]
    assert_close(found["plain"], alone[0], atol=1e-8)
    assert_close(found["transposed"].mT, alone[1], atol=1e-8)
    assert_close(found["convolution"].reshape(-1, 6, 4), alone[2], atol=1e-8)
    assert_close(found["scanned"][:, :, 1], alone[4], atol=1e-8)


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
    assert max(x.shape[-1] for x in jax.tree.leaves(state.base_state.factors)) <= 4096


@pytest.mark.parametrize("matrices", [False, MuonDimensionNumbers(0, (1, 2))])
def test_a_state_made_for_other_matrices_is_refused(matrices):
    params = jnp.ones((2, 3, 4))
    state = vcftrl.auto_kron(matrices=MuonDimensionNumbers((0, 1), 2)).init(params)
    with pytest.raises(ValueError, match="another choice of matrices"):
        vcftrl.auto_kron(matrices=matrices).update(params, state)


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
    updates, _ = optimizer.update(params, optimizer.init(params))
    assert_close(updates, optax.tree.scale(-0.2e-5, params), atol=0)
