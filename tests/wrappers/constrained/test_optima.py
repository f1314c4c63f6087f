"""Where `constrained` ends, and that it stays in the set on the way."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optax import projections

import vcftrl
from tests.optimizers import assert_close, assert_equal, replay, step, sweep
from tests.wrappers.constrained import sets

STEPS = 3000
INNER = {
    "vcftrl": vcftrl.vcftrl(None, 0.51, schedule="adaptive"),
    "auto": vcftrl.auto(STEPS),
    "adam": optax.adam(optax.linear_schedule(0.02, 0, STEPS)),
}
every_set = pytest.mark.parametrize("name", sets.PROJECTIONS)


def descend(optimizer, start, gradient=sets.gradient):
    def body(carry, _):
        carry = step(optimizer, *carry, gradient(carry[0]))
        return carry, carry[0]

    (_, state), path = jax.lax.scan(body, (start, optimizer.init(start)), length=STEPS)
    return jax.tree.map(np.float64, path), state


@every_set
@pytest.mark.parametrize("inner", INNER)
def test_reaches_scipys_minimizer_through_feasible_points(name, inner):
    optimizer = vcftrl.constrained(INNER[inner], sets.PROJECTIONS[name])
    path, state = descend(optax.chain(optimizer, vcftrl.track_average()), sets.START)
    best = sets.minimizer(name)
    assert abs(sets.EXCESS[name](best)) < 1e-8  # so the constraint matters
    assert_close(path[-1], best, rtol=0, atol=2e-3)
    assert_equal(path[-1][abs(best) < 1e-8], 0)
    assert sets.EXCESS[name](path).max() < 1e-6
    mean = (sets.START + path[:-1].sum(0)) / STEPS
    assert_close(vcftrl.averaged_params(state), mean)


@pytest.mark.parametrize(
    "name", sweep({x: x for x in sets.PROJECTIONS}, "l2", "simplex")
)
def test_bfloat16_ends_within_two_last_bits(name):
    optimizer = vcftrl.constrained(INNER["auto"], sets.PROJECTIONS[name])
    path, _ = descend(optimizer, jnp.asarray(sets.START, jnp.bfloat16))
    best, last_bit = sets.minimizer(name), 2.0**-7
    assert_close(path[-1], best, rtol=0, atol=2 * last_bit * abs(best).max())
    assert_equal(path[-1][abs(best) < 1e-8], 0)
    assert sets.EXCESS[name](path).max() < 1.5 * last_bit


@pytest.mark.parametrize("dtype", ["bfloat16", "float16", "float32"])
def test_rounding_does_not_move_a_point_that_rests_on_the_boundary(dtype):
    sgd = optax.sgd(lambda count: jnp.where(count < 5, 0.3, 0))
    optimizer = vcftrl.constrained(sgd, projections.projection_l2_ball)
    path, _ = descend(optimizer, jnp.asarray(sets.START, dtype))
    assert np.linalg.norm(path[-1]) > 0.99
    assert_close(path[5:], path[None, 5].repeat(STEPS - 5, 0), atol=2e-7, rtol=0)


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_steps_far_below_one_bit_add_up(dtype):
    bit = float(jnp.finfo(dtype).eps)
    optimizer = vcftrl.constrained(optax.sgd(bit / 50), sets.PROJECTIONS["orthant"])
    grads = jnp.tile(jnp.array([-1, 1, 1], dtype), (1000, 1))
    path, _ = replay(optimizer, jnp.array([1.5, 1.5, 0], dtype), grads)
    assert_close(path[-1], np.array([1.5 + 20 * bit, 1.5 - 20 * bit, 0]), 0, bit)


def test_muon_finds_the_nearest_non_negative_matrix():
    target = np.float32(np.random.default_rng(0).normal(size=(4, 3)))
    muon = vcftrl.auto_muon(STEPS, matrices=True)
    optimizer = vcftrl.constrained(muon, projections.projection_non_negative)
    path, _ = descend(optimizer, jnp.ones((4, 3)), lambda x: x - target)
    assert_close(path[-1], np.maximum(target, 0), rtol=0, atol=1e-2)


def test_a_ball_around_a_tree_with_a_complex_leaf():
    target = {"z": jnp.array([3 + 4j, 0]), "r": [jnp.array(12.0)]}
    optimizer = vcftrl.constrained(INNER["vcftrl"], projections.projection_l2_ball)
    start = {"z": jnp.array([0, 0.5j]), "r": [jnp.zeros(())]}

    def body(carry, _):
        return step(optimizer, *carry, optax.tree.sub(carry[0], target)), None

    (end, _), _ = jax.lax.scan(body, (start, optimizer.init(start)), length=STEPS)
    assert_close(end, optax.tree.scale(1 / 13, target), rtol=0, atol=1e-3)


ONES = jnp.ones(sets.DIMENSION)
OTHER_PROJECTIONS = {
    "hypercube": (),
    "linf_ball": (0.5,),
    "l1_sphere": (),
    "l2_sphere": (),
    "vector": (ONES,),
    "hyperplane": (ONES, 1.0),
    "halfspace": (ONES, 1.0),
}


@pytest.mark.parametrize("name", OTHER_PROJECTIONS)
def test_the_rest_of_optaxs_projections(name):
    function = getattr(projections, f"projection_{name}", None)
    if function is None:
        pytest.skip("this Optax lacks it")

    def project(x):
        return function(x, *OTHER_PROJECTIONS[name])

    target = jnp.array([2.0, -1.5, 0.3, 0.1, 1.8, 0.4])
    optimizer = vcftrl.constrained(optax.sgd(0.05), project)
    path, _ = descend(optimizer, 0 * ONES, lambda x: x - target)
    assert_close(path[-1], project(target), rtol=0, atol=1e-3)
