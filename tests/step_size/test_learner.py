"""The learner's laws, and cases worked by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import ortho_group

import vcftrl
from tests.optimizers import assert_close, assert_equal, assert_same_run, step

STEPS = 200
FIRST = 3e-5  # the manual's first step
SGD = optax.sgd(1.0)
START = np.float64([0.3, -1, 0.5, 2, 0.1])
seeds = st.integers(0, 2**31)


def targets(seed):
    rng = np.random.default_rng(seed)
    return 3 * rng.normal(size=5) + rng.normal(size=(STEPS, 5))


def run(optimizer, start, aims):
    """Returns each step's x and state, on a bowl whose bottom moves."""

    def body(carry, aim):
        carry = step(optimizer, *carry, carry[0] - aim)
        return carry, carry

    return jax.lax.scan(body, (start, optimizer.init(start)), aims)[1]


@jax.jit
def run_sgd(start, aims, scale=1.0, peak=1.0):
    schedule = optax.linear_schedule(1.0, 0.0, STEPS)
    optimizer = vcftrl.autotune(
        optax.sgd(scale), STEPS, schedule=lambda count: peak * schedule(count)
    )
    return run(optimizer, start, aims)


@jax.jit
def run_heavy_ball(start, aims):
    return run(vcftrl.autotune(optax.sgd(1.0, momentum=0.9), STEPS), start, aims)


def paths(*arguments, **options):
    with jax.enable_x64(True):
        return jax.device_get(run_sgd(*arguments, **options))


def test_the_first_steps_by_hand(x64):
    optimizer = vcftrl.autotune(SGD, 10_000, schedule=1.0)
    x, state = step(optimizer, 0.0, optimizer.init(0.0), -7.0)
    assert_close(x, FIRST, atol=0)
    assert_close(vcftrl.learning_rate(state), FIRST / 7, atol=0)
    for _ in range(2):
        x, state = step(optimizer, x, state, -7.0)
    # The second step is the first again, in a ball of ten such steps. The offset is
    # then two steps, which leaves a slack of ln 5. The slope has doubled, and its
    # usual size has followed by a twentieth.
    push = -2 / 1.05 + 0.2 * np.log(5) - 0.3
    assert_close(x, FIRST * (2 + np.exp(-3 * 0.03 * push)), atol=0)


@given(seeds)
def test_the_offset_stays_in_the_ball_and_reaches_its_surface(seed):
    with jax.enable_x64(True):
        x, states = jax.device_get(run_heavy_ball(START, targets(seed)))
    lengths, radii = np.linalg.norm(x - START, axis=1)[1:], states.learner.radius[1:]
    is_cut = np.isclose(lengths, radii, rtol=1e-9)
    # While the rate is held back, so is the cut.
    is_held = np.isin(states.learner.rate[1:] / states.learner.rate[:-1], (1, 2))
    assert np.all((lengths < radii) | is_cut | is_held)
    assert is_cut.any()
    assert lengths.min() > 0


@given(seeds)
def test_it_ends_near_the_mean_and_reports_how_far_it_went(seed):
    aims = targets(seed)
    x, states = paths(START, aims)
    way = np.linalg.norm(aims.mean(0) - START)
    assert np.linalg.norm(x[-1] - aims.mean(0)) < 0.5 + 0.05 * way
    with jax.enable_x64(True):
        distances = vcftrl.diagnostics(states).distance
    assert_close(distances, np.linalg.norm(x - START, axis=1), rtol=1e-6)


@given(seeds)
def test_rotating_and_shifting_a_vectors_problem_does_so_to_its_run(seed):
    turn, aims = ortho_group.rvs(5, random_state=seed), targets(seed)
    moved, _ = paths(START @ turn + 0.5, aims @ turn + 0.5)
    assert_same_run(moved, paths(START, aims)[0] @ turn + 0.5, moved[0], atol=1e-4)


@given(seeds, st.integers(-40, 40), st.integers(-20, 5))
def test_the_scales_of_the_base_and_of_the_schedule_do_not_matter(seed, base, peak):
    aims = targets(seed)
    scaled, _ = paths(START, aims, 2.0**base, 2.0**peak)
    assert_same_run(scaled, paths(START, aims)[0], START)


@given(seeds)
def test_the_rate_at_most_doubles_in_a_step(seed):
    aims = targets(seed) * np.where(np.arange(STEPS) < 100, 1e-3, 1e3)[:, None]
    x, states = paths(START, aims)
    assert np.linalg.norm(x[-1] - START) > 1
    rates = states.learner.rate
    assert 1.3 < np.max(rates[1:] / rates[:-1]) <= 2


def test_idle_steps_are_left_out_of_the_run(x64):
    aims = targets(0)
    late = np.concatenate([np.tile(START, (300, 1)), aims])
    waited, _ = run(vcftrl.autotune(SGD, STEPS + 300), START, late)
    assert_same_run(
        waited[300:], run(vcftrl.autotune(SGD, STEPS), START, aims)[0], START
    )


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({"total_steps": 4}, [1, 0.75, 0.5, 0.25, 0, 0]),
        ({}, (1 + np.arange(6) / 100) ** -0.5),
        (
            {"total_steps": 2, "schedule": lambda t: 0.1 * t * (5 - t)},
            [0, 1, 1, 1, 2 / 3, 0],
        ),
    ],
    ids=["past the end", "no horizon", "schedule"],
)
def test_the_logged_rate_is_the_one_applied(arguments, expected):
    aims = np.full((6, 1), 9, "f")
    x, states = run(vcftrl.autotune(SGD, **arguments), jnp.zeros(1), aims)
    rates = vcftrl.learning_rate(states)
    assert_close(rates / vcftrl.diagnostics(states).effective_step_size, expected)
    assert_close(np.diff(x[:, 0], prepend=0), 9 * rates, rtol=1e-3, atol=0)


def test_a_spike_is_clipped_to_twice_the_peak_and_counted():
    seen = optax.GradientTransformation(lambda x: x, lambda g, *_: (-g, g))
    optimizer = vcftrl.autotune(seen)
    state, shown = optimizer.init(0.0), []
    for grad in (3.0, 5.0, 100.0, -100.0, 1.0):
        update, state = optimizer.update(grad, state, 0.0)
        assert update * grad < 0
        shown.append(state.base_state)
    assert_close(shown, [3, 5, 9, -13.5, 1])  # the peak grows by half at most
    report = vcftrl.diagnostics(state)
    assert_equal((report.clipped_steps, report.max_grad_norm), (2, 100))
