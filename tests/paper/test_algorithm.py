"""`vcftrl.vcftrl` against known values and an independent transcription."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vcftrl
from tests import reference
from tests.optimizers import (
    assert_close,
    assert_equal,
    at,
    every_block_mode,
    example_params,
    minimize,
    random_grads,
    replay,
)

pytestmark = pytest.mark.rounding


def out_and_back(dimension=3):
    """Gradients that take θ into the outer branch and back into the inner one."""
    rng = np.random.default_rng(0)
    drift = np.concatenate([np.full(60, 1.0), np.full(240, -1.0)])
    return drift[:, None] + 0.3 * rng.normal(size=(300, dimension))


@pytest.mark.parametrize(
    ("schedule", "expected"),
    [
        (
            "polynomial",
            [
                [0.9483575214, -0.9311433619],
                [0.9356052859, -0.9534931637],
                [0.9745323169, -0.9578530781],
            ],
        ),
        (
            "adaptive",
            [
                [0.9614474603, -0.9485966137],
                [0.9484544293, -0.9683143512],
                [0.9927335875, -0.9710066862],
            ],
        ),
    ],
)
def test_reference_values(x64, schedule, expected):
    grads = jnp.array([[1.2, -1.6], [0.6, 0.8], [-2.0, 0.0]])
    optimizer = vcftrl.vcftrl(2.0, 0.75, schedule=schedule)
    path, _ = replay(optimizer, jnp.array([1.0, -1.0]), grads)
    assert_close(path, np.array(expected), rtol=0, atol=1e-10)


def test_reference_values_on_the_outer_branch(x64):
    path, _ = replay(vcftrl.vcftrl(1.0, 0.6), jnp.zeros(()), -jnp.ones(100))
    assert_close([path[9], path[99]], [0.4712458081, 41.2437369328], 0, 1e-10)


@pytest.mark.parametrize("grad_bound", [1.8, None])
@pytest.mark.parametrize(
    "schedule",
    ["polynomial", "adaptive", 0.25, lambda count: jnp.minimum(count, 16) / 64],
    ids=["polynomial", "adaptive", "constant", "warm-up"],
)
def test_matches_the_transcription_across_the_switch(x64, grad_bound, schedule):
    grads = out_and_back()
    outer = [
        np.linalg.norm(theta) > s_squared
        for _, theta, s_squared, _ in reference.rounds(
            grads, grad_bound, 0.55, schedule
        )
    ]
    assert np.count_nonzero(np.diff(outer)) >= 2

    options = {"schedule": schedule, "initial_scale": 0.3}
    path, _ = replay(vcftrl.vcftrl(grad_bound, **options), jnp.zeros(3), grads)
    expected = reference.offsets(grads, grad_bound, **options)
    errors = np.linalg.norm(path - expected, axis=1)
    assert np.all(errors <= 1e-10 * np.linalg.norm(expected, axis=1))


@pytest.mark.parametrize("grad_bound", [1.2, None])
@pytest.mark.parametrize("schedule", ["polynomial", "adaptive"])
@pytest.mark.parametrize(
    ("blocks", "sizes"), [("global", [5]), ("leaf", [2, 3]), ("coordinate", [1] * 5)]
)
def test_each_block_is_an_independent_instance(
    x64, blocks, sizes, schedule, grad_bound
):
    grads = out_and_back(5) * [1, 0.1, 3, 1, 0.5]
    optimizer = vcftrl.vcftrl(grad_bound, schedule=schedule, blocks=blocks)
    path, _ = replay(optimizer, [jnp.zeros(2), jnp.zeros(3)], np.hsplit(grads, [2]))
    expected = [
        reference.offsets(block, grad_bound, schedule=schedule)
        for block in np.hsplit(grads, np.cumsum(sizes)[:-1])
    ]
    assert_close(np.hstack(path), np.hstack(expected), rtol=1e-10, atol=1e-12)


@every_block_mode
@pytest.mark.parametrize("schedule", ["polynomial", "adaptive"])
def test_estimated_bound_ignores_the_scale_of_the_loss(blocks, schedule):
    optimizer = vcftrl.vcftrl(None, schedule=schedule, blocks=blocks)
    params = example_params()
    grads = random_grads(params, steps=50)
    expected, _ = replay(optimizer, params, grads)
    for scale in (1e-12, 1e-5, 1e5, 1e12):
        path, _ = replay(optimizer, params, optax.tree.scale(scale, grads))
        assert_close(path, expected)


def test_schedule_values_are_clipped_to_the_unit_interval():
    grads, values = jnp.ones(4), jnp.array([5.0, -1.0, jnp.nan, 0.5])
    path, _ = replay(vcftrl.vcftrl(1.0, schedule=lambda t: values[t]), 0.0, grads)
    assert_close(
        path, reference.offsets(grads, 1.0, schedule=[1, 0, 0, 0.5].__getitem__)
    )


def test_params_are_optional_and_not_kept():
    optimizer = vcftrl.vcftrl(1.0)
    params = example_params()
    state, grads = optimizer.init(params), at(random_grads(params), 0)
    assert_equal(state, optimizer.init(optax.tree.scale(7.0, params)))
    without, given = (optimizer.update(grads, state, x)[0] for x in (None, params))
    assert_close(without, given, atol=0)
    assert isinstance(optimizer, optax.GradientTransformationExtraArgs)


@pytest.mark.parametrize("blocks", ["global", "leaf"])
def test_state_is_two_parameter_sized_buffers(blocks):
    optimizer = vcftrl.vcftrl(None, schedule="adaptive", blocks=blocks)
    state = optimizer.init([jnp.zeros(600), jnp.zeros(400)])
    assert 2000 <= optax.tree.size(state) < 2030


@pytest.mark.parametrize("distance", [1e-3, 1.0, 1e6])
def test_one_setting_reaches_any_distance(distance):
    target = jnp.array([0.6, -0.8]) * distance
    x, _ = minimize(
        vcftrl.vcftrl(1.0),
        lambda x: jnp.sqrt(1 + jnp.sum((x - target) ** 2)),
        jnp.zeros(2),
        10_000,
    )
    assert np.linalg.norm(x - target) < 1e-2 * distance
