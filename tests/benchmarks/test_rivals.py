"""The rivals are what their names say."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import contrib

import vcftrl
from benchmarks.harness import recipes, rivals
from benchmarks.harness.method import Knobs
from benchmarks.harness.soap import soap
from tests.optimizers import assert_same_run, random_grads, replay


def moves(optimizer, params, grads):
    def step(state, grads):
        return optimizer.update(grads, state, params)[::-1]

    return jax.lax.scan(step, optimizer.init(params), grads)[1]


def numpy_soap(grads, rotates_right, b1=0.95, b2=0.99, every=10):
    """Algorithm 3 of the paper, whose momentum is not rotated, with its Algorithm 4."""
    left, right = (1 - b2) * grads[0] @ grads[0].T, (1 - b2) * grads[0].T @ grads[0]
    q_left, q_right = (np.linalg.eigh(f)[1][:, ::-1] for f in (left, right))
    q_right = q_right if rotates_right else np.eye(len(right))
    m = v = np.zeros_like(grads[0])
    steps = [m]
    for t, g in enumerate(grads[1:], start=1):
        m = b1 * m + (1 - b1) * g
        v = b2 * v + (1 - b2) * (q_left.T @ g @ q_right) ** 2
        n = q_left.T @ m @ q_right / (1 - b1**t) / (np.sqrt(v / (1 - b2**t)) + 1e-8)
        steps.append(-q_left @ n @ q_right.T)
        left, right = b2 * left + (1 - b2) * g @ g.T, b2 * right + (1 - b2) * g.T @ g
        if t % every == 0:
            order = np.argsort(-np.diag(q_left.T @ left @ q_left))
            q_left, v = np.linalg.qr(left @ q_left[:, order])[0], v[order]
            if rotates_right:
                order = np.argsort(-np.diag(q_right.T @ right @ q_right))
                q_right, v = np.linalg.qr(right @ q_right[:, order])[0], v[:, order]
    return np.array(steps)


@pytest.mark.usefixtures("x64")
def test_soap_matches_numpy_on_each_kind_of_leaf_and_under_vmap():
    rng = np.random.default_rng(0)
    shapes = {"Conv_0": (1, 2, 2, 4), "Dense_0": (3, 7)}
    grads = {k: {"kernel": rng.normal(size=(2, 35, *s))} for k, s in shapes.items()}
    grads["Dense_0"]["bias"] = rng.normal(size=(2, 35, 7))

    def run(grads):
        params = jax.tree.map(lambda g: g[0], grads)
        return moves(soap(longest_side=4), params, grads)

    ours, grads = jax.tree.map(lambda x: x[1], (jax.jit(jax.vmap(run))(grads), grads))
    conv = numpy_soap(grads["Conv_0"]["kernel"].reshape(35, 4, 4), True)
    np.testing.assert_allclose(
        ours["Conv_0"]["kernel"].ravel(), conv.ravel(), atol=1e-8
    )
    wide = numpy_soap(grads["Dense_0"]["kernel"], False)
    np.testing.assert_allclose(ours["Dense_0"]["kernel"], wide, atol=1e-8)
    adam = moves(
        optax.adam(1.0, 0.95, 0.99), jnp.zeros(7), grads["Dense_0"]["bias"][1:]
    )
    np.testing.assert_allclose(ours["Dense_0"]["bias"][1:], adam, atol=1e-6)


def test_adamw_and_muon_are_optaxs_with_weight_decay_on_the_matrices():
    rng = np.random.default_rng(0)
    shapes = {"Dense_0": (3, 5), "Dense_1": (5, 2)}
    params = {
        name: {"kernel": rng.normal(size=shape), "bias": rng.normal(size=shape[1])}
        for name, shape in shapes.items()
    }
    grads = jax.tree.map(lambda x: rng.normal(size=(20, *x.shape)), params)
    rates = rivals.schedule(20, 0.5)
    mask = {name: {"kernel": True, "bias": False} for name in shapes}
    adamw = optax.adamw(rates, b2=0.99, weight_decay=0.1, mask=mask)
    axes = {"Dense_0": {"kernel": contrib.MuonDimensionNumbers(), "bias": None}}
    muon = contrib.muon(
        rates,
        weight_decay=0.1,
        adam_b2=0.99,
        muon_weight_dimension_numbers=axes | {"Dense_1": None},
        consistent_rms=0.2,
    )

    def both(method, optimizer):
        ours = method.family.build(20, Knobs(0.5, 0.1))
        theirs = optax.chain(optax.clip_by_global_norm(1.0), optimizer)
        return moves(ours, params, grads), moves(theirs, params, grads)

    ours, theirs = both(rivals.MUON, muon)
    pull = np.multiply.outer(rates(np.arange(20)), 0.1 * params["Dense_1"]["kernel"])
    theirs["Dense_1"]["kernel"] -= pull
    for pair in ((ours, theirs), both(rivals.ADAMW, adamw)):
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), *pair)


def test_mechanic_is_optaxs_around_the_clipped_adamw():
    rng = np.random.default_rng(0)
    params, grads = np.float32(rng.normal(size=(3, 2))), rng.normal(1, 1, (20, 3, 2))
    adamw = optax.adamw(rivals.schedule(20, 1.0), b2=0.99, weight_decay=0.1)
    theirs = contrib.mechanize(optax.chain(optax.clip_by_global_norm(1.0), adamw))
    ours = rivals.MECHANIC_ADAMW.family.build(20, Knobs(weight_decay=0.1))
    paths = (replay(each, params, grads)[0] for each in (ours, theirs))
    assert_same_run(*paths, params, rtol=0, atol=1e-7)


def test_tuned_whitening_goes_where_auto_kron_would_at_its_own_rate():
    params = {f"Dense_{i}": {"kernel": np.ones((4, 4), "f")} for i in range(2)}
    # Too short to be clipped.
    grads = optax.tree.scale(0.1, random_grads(params, 8))
    control = recipes.TUNED_WHITENING.family.build(8, Knobs(0.5))
    found, learned = (moves(x, params, grads) for x in (control, vcftrl.auto_kron(8)))
    for name in params:
        a, b = (x[name]["kernel"].reshape(8, -1) for x in (found, learned))
        np.testing.assert_allclose(optax.cosine_similarity(a, b), 1, atol=1e-5)
    sizes = np.sqrt(np.mean(found["Dense_0"]["kernel"] ** 2, axis=(1, 2)))
    np.testing.assert_allclose(sizes, 0.2 * rivals.schedule(8, 0.5)(np.arange(8)), 1e-4)


def test_the_schedule_warms_up_and_decays_without_a_wasted_step():
    rates = rivals.schedule(100, 2.0)(np.arange(101))
    assert rates[np.array([0, 9, 100])].tolist() == pytest.approx([0.2, 2, 0], abs=1e-6)
    assert rates[:100].min() > 0
