"""`vcftrl.diagnostics` and `vcftrl.learning_rate`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vcftrl
from tests import reference
from tests.optimizers import (
    LONG_ENOUGH,
    assert_close,
    at,
    example_params,
    main_optimizers,
    quick_on,
    random_grads,
    replay,
)

GRADS = np.array([[0.6, 0.8], [3, 4], [np.nan, 0], [0, -2], [0.1, 0]], np.float32)


@pytest.mark.parametrize(
    ("grad_bound", "schedule", "rate", "in_use", "clipped"),
    [
        (1.0, "polynomial", 5**-0.55, 1, 2),
        (None, 0.5, 0.5 / 1, 1, 0),  # the least norm of the first four
        (1.0, "adaptive", (2 + 3.01) ** -0.55, 1, 2),
    ],
)
def test_every_field(grad_bound, schedule, rate, in_use, clipped):
    _, state = replay(vcftrl.vcftrl(grad_bound, schedule=schedule), jnp.ones(2), GRADS)
    *_, (_, theta, *sums) = reference.rounds(
        np.nan_to_num(GRADS), grad_bound, schedule=schedule
    )
    distance = np.linalg.norm(reference.offset(theta, *sums))
    expected = vcftrl.Diagnostics(
        step=5,
        distance=distance,
        effective_step_size=rate * distance / np.linalg.norm(theta),
        grad_bound=in_use,
        max_grad_norm=5,
        clipped_steps=clipped,
        skipped_steps=1,
        saturated=False,
    )
    assert_close(jax.jit(vcftrl.diagnostics)(state), expected)
    assert_close(vcftrl.learning_rate(state), expected.effective_step_size)


def test_blocks_report_their_largest():
    optimizer = vcftrl.vcftrl(None, schedule=1.0, blocks="coordinate")
    _, state = replay(optimizer, jnp.zeros(3), jnp.array([[0.5, -4.0, 0.0]]))
    report = vcftrl.diagnostics(state)
    gain = abs(reference.offsets([1.0], 1.0)[0])
    assert_close([report.grad_bound, report.effective_step_size], [4, gain / 0.5])


def test_sgd_reports_its_learning_rate():
    optimizer = vcftrl.rescaled_ftrl(vcftrl.regularizers.quadratic(2.0), 0.1)
    report = vcftrl.diagnostics(replay(optimizer, jnp.ones(2), GRADS)[1])
    assert_close(report.effective_step_size, 0.05)
    assert (report.grad_bound, report.clipped_steps) == (np.inf, 0)


@quick_on("global", "parameter_free", "autotune")
def test_distance_inside_wrappers(row):
    params = example_params()
    chained = optax.chain(optax.clip(1.0), row(), vcftrl.track_average())
    optimizer = optax.apply_if_finite(optax.MultiSteps(chained, 2), 3)
    path, state = replay(optimizer, params, random_grads(params, 2 * LONG_ENOUGH))
    report = vcftrl.diagnostics(state)
    assert report.step == LONG_ENOUGH
    offset = optax.tree.sub(at(path, -1), params)
    # Under `constrained` it is that of the free point, which may lie outside the set.
    if (overhang := optax.tree.get(state, "overhang")) is not None:
        offset = optax.tree.add(offset, overhang)
    assert_close(report.distance, optax.tree.norm(offset))


@quick_on("coordinate-estimated", "autotune")
def test_batched_state_gives_one_report_a_seed(row):
    optimizer, params = row(), example_params()
    grads = jax.tree.map(lambda g: jnp.stack([g, g**2]), random_grads(params))
    _, states = jax.vmap(lambda g: replay(optimizer, params, g))(grads)
    assert_close(at(vcftrl.diagnostics(states), 1), vcftrl.diagnostics(at(states, 1)))
    rates = [vcftrl.learning_rate(at(states, seed)) for seed in range(2)]
    assert min(rates) > 0
    assert_close(list(vcftrl.learning_rate(states)), rates, atol=0)
    assert_close(list(jax.jit(jax.vmap(vcftrl.learning_rate))(states)), rates, atol=0)


@main_optimizers
def test_the_rates_by_group_include_the_logged_one(row):
    optimizer, params = row(), example_params()
    grads = jax.tree.map(lambda g: jnp.stack([g, g**2]), random_grads(params))
    _, states = jax.vmap(lambda g: replay(optimizer, params, g))(grads)
    rates = vcftrl.learning_rates(states)
    kinds = {"matrices", "embeddings", "heads", "vectors"}
    assert set(rates) == (kinds if row.is_recipe else {"all"})
    logged = vcftrl.learning_rate(states)
    assert np.isclose(list(rates.values()), logged, atol=0).any(axis=0).all()


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_a_gradient_clipped_to_the_bound_beforehand_is_not_counted(dtype):
    optimizer = optax.chain(optax.clip_by_global_norm(0.3), vcftrl.vcftrl(0.3))
    params = jnp.zeros(50, dtype)
    _, state = replay(optimizer, params, random_grads(params, steps=200))
    assert vcftrl.diagnostics(state).clipped_steps == 0


def test_none_or_several():
    with pytest.raises(ValueError, match="no state of a vcftrl optimizer"):
        vcftrl.diagnostics(optax.adam(0.1).init(1.0))
    groups = {"w": vcftrl.vcftrl(1.0), "b": vcftrl.vcftrl(2.0)}
    state = optax.partition(groups, {"w": "w", "b": "b"}).init(example_params())
    with pytest.raises(ValueError, match=r"2 states .*state\.inner_states\['b'\]"):
        vcftrl.diagnostics(state)
    assert vcftrl.diagnostics(state.inner_states["b"]).grad_bound == 2
