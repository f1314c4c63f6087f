"""The bounds on a set and with an unknown G, and the examples that limit them."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax.tree_util import Partial
from numpy.testing import assert_allclose, assert_array_less
from scipy.integrate import quad

import vcftrl
from tests import reference
from tests.experiments.helpers import high_estimate, run_on_one_device
from tests.optimizers import minimize, replay, slow, step
from tests.theory import exact
from tests.theory.exact import mp
from vcftrl import theory
from vcftrl.experiments import pseudo_huber

STEPS, ALPHA, NOISE = 4000, 0.6, 0.25
G = 1 + NOISE
RATES = np.arange(1, STEPS + 1) ** -ALPHA
WEIGHTS = vcftrl.schedules.polynomial(ALPHA)
optimizer = functools.cache(vcftrl.vcftrl)
every_radius = pytest.mark.parametrize("radius", [0.5, 30.0])


def bowl_in_a_ball(radius):
    """The bowl's bottom is twice as far from the start as the ball's surface."""
    bowl = pseudo_huber(2 * radius, noise_std=NOISE)
    ball = Partial(optax.projections.projection_l2_ball, scale=radius)
    return dataclasses.replace(bowl, projection=ball, minimizer=bowl.minimizer / 2)


def slope_at(distance):
    return distance / np.hypot(1, distance)


def mean_gap(radius, chosen, power=1, **options):
    result = run_on_one_device(bowl_in_a_ball(radius), chosen, STEPS, **options)
    assert np.linalg.norm(result.last.final, axis=1).max() < radius * (1 + 1e-6)
    assert result.last.distance[:, -1].max() < radius / 10
    return high_estimate(result.average.gap**power), result.steps


@every_radius
@pytest.mark.parametrize(
    ("iterate", "weights"), [("average", None), ("weighted", WEIGHTS)]
)
def test_the_means_bounds_hold_on_a_set(radius, iterate, weights):
    gap, steps = mean_gap(radius, optimizer(G, ALPHA), weights=weights)
    assert_array_less(
        gap, theory.sharp_bound(RATES, radius, G, iterate=iterate)[steps - 1]
    )


@every_radius
def test_theorem_27_holds_on_a_set(radius):
    chosen = optimizer(G, ALPHA, schedule="adaptive")
    gap, steps = mean_gap(radius, chosen, power=1 - ALPHA)
    bound = theory.adaptive_bound(
        steps, radius, G, ALPHA, 1.0, NOISE, minimizer_grad_norm=slope_at(radius)
    )
    assert_array_less(gap, bound)


@every_radius
@pytest.mark.parametrize("outliers", [0, slow(1)])
def test_the_bound_for_an_unknown_g_holds(radius, outliers):
    gap, steps = mean_gap(
        radius, optimizer(None, ALPHA, outliers=outliers), weights=WEIGHTS
    )
    # The first step is shorter than 0.1, so both first gradients are taken inside.
    floor = slope_at(2 * radius - 0.1) - NOISE
    bound = theory.bounded_set_bound(
        RATES, radius, G, diameter=2 * radius, first_grad_norm=floor, outliers=outliers
    )
    assert_array_less(gap, bound[steps - 1])


@pytest.mark.parametrize(("outliers", "scale"), [(0, 1.0), (2, 0.01)])
def test_the_value_of_the_bound_for_an_unknown_g(outliers, scale):
    rates = [0.0, 0.5, 1.0, 0.25]
    bound = theory.bounded_set_bound(
        rates,
        3,
        8,
        diameter=5,
        first_grad_norm=2,
        outliers=outliers,
        initial_scale=scale,
    )
    regret = scale * (1 + exact.capital_psi(3 / scale, mp.mpf(21) / 16))
    assert bound[0] == np.inf
    assert_allclose(bound[-1], float(8 * (regret + (outliers + 1) * 15) / 1.75), 1e-12)


def test_the_value_of_theorem_27_on_a_set():
    a, steps, g = mp.mpf(0.55), 10**9, 3
    r = 1 + exact.capital_psi(0.5, 1 / (2 * a - 1))
    squares = 2 * g**2 + 2 * (steps - 1) * (1.5**2 + 2**2)
    expected = 2**a * (g ** (1 - 2 * a) * r * squares**a / steps) ** (1 - a)
    bound = theory.adaptive_bound(steps, 0.5, g, 0.55, 1, 1.5, minimizer_grad_norm=2)
    assert_allclose(bound, float(expected), rtol=1e-12)


@pytest.mark.parametrize("outliers", [0, 1])
def test_the_step_of_theorem_b_on_any_gradients(x64, outliers):
    """τ V_t ≤ τ V_{t−1} − a ⟨g, x − u⟩ + a e (V_{t−1} + D), in a box around 0."""
    chosen = vcftrl.constrained(
        vcftrl.vcftrl(None, schedule=1.0, outliers=outliers),
        lambda x: x.clip(-0.3, 0.3),
    )

    @jax.jit
    def play(grads):
        def body(carry, grad):
            return step(chosen, *carry, grad), (carry[0], carry[1].overhang)

        return jax.lax.scan(body, (jnp.zeros(2), chosen.init(jnp.zeros(2))), grads)[1]

    numbers = st.floats(-30, 30).map(lambda x: x if abs(x) > 1e-3 else 0.0)

    @given(arrays(float, (25, 2), elements=numbers), st.floats(-0.3, 0.3))
    def check(grads, side):
        u = np.array([side, 0.3])
        points, outside = map(np.asarray, play(grads))
        lengths = np.linalg.norm(outside, axis=1, keepdims=True)
        normals = outside / np.where(lengths > 1e-12, lengths, np.inf)
        shown = grads - np.minimum(np.sum(grads * normals, 1), 0)[:, None] * normals
        shown[np.linalg.norm(shown, axis=1) < 1e-12] = 0
        constant = theory.psi(2 * np.linalg.norm(u), 29**0.5, np.log(29 / 4)) / 2
        old, norms = 1 + constant, [0.0] * (outliers + 1)
        rounds = reference.rounds(shown, None, schedule=1.0, outliers=outliers)
        for t, (_, theta, s_squared, q) in enumerate(rounds):
            tau = sorted(norms)[-1 - outliers]
            norms.append(np.linalg.norm(shown[t]))
            potential = theory.psi_star(np.linalg.norm(theta), s_squared**0.5, q)
            new = potential - theta @ u + constant
            bias = max(norms[-1] - tau, 0) * (old + np.linalg.norm(u))
            assert old >= np.linalg.norm(points[t] + outside[t])
            assert tau * new <= tau * old - grads[t] @ (points[t] - u) + bias + 1e-8
            old = new

    check()


def test_without_g_rare_large_gradients_give_a_huge_gap(x64):
    """The first example, on the path that has no large gradient."""
    steps = 1000
    p, rates = 1 / steps, np.arange(1, steps + 1) ** -0.55

    def gap(path):
        mean, best = rates[1:] @ path / rates.sum(), (1 - p) / 2
        corners = [x for x in (0.25, 1) if min(best, mean) < x < max(best, mean)]
        return (
            p
            * quad(lambda x: np.clip(x, 0.25, 1) - best, best, mean, points=corners)[0]
        )

    grads = np.full(steps - 1, -p / 2)
    known, unknown = (gap(replay(optimizer(g), 0.0, grads)[0]) for g in (1.0, None))
    assert_allclose(known, gap(reference.offsets(grads, 1.0)), rtol=1e-6)
    assert known < 0.999 * gap(0 * grads)
    guarantee = theory.sharp_bound(rates, 0.5, 1.0, iterate="weighted")[-1]
    assert guarantee == pytest.approx(0.062, abs=5e-4)
    assert_allclose(unknown, 1.1e4, rtol=0.05)


def test_a_function_that_is_coherent_everywhere_need_not_be_so_on_a_set():
    def loss(point):
        x, y = point**2
        return jnp.log(1 + x + 2 * y + 10 * x * y)

    chosen = vcftrl.constrained(
        optimizer(None), lambda x: optax.projections.projection_simplex(x, 2.0)
    )
    end, _ = minimize(chosen, loss, jnp.array([0.5, 1.5]), 3000)
    x = np.linspace(0, 2, 2001)
    on_segment = loss(np.array([x, 2 - x]))
    assert_allclose([loss(end), on_segment.min()], [2.150, 1.590], atol=1e-3)
    assert_allclose(loss(end), on_segment[:1000].min(), atol=1e-4)


def test_noise_that_grows_with_the_distance_lets_a_run_escape(x64):
    """The second example: the chance that every gradient is −1 stays above 0."""
    path, _ = replay(vcftrl.vcftrl(None), 0.0, -jnp.ones(10_000))
    chances = np.cumprod(1 - 1 / (2 + np.append(0, path)))
    assert path[-1] > 1e20
    assert 0 < chances[-1] == pytest.approx(chances[2000], rel=1e-6, abs=0)


def test_a_problem_starts_in_its_set_and_refuses_a_minimizer_outside_it():
    problem = dataclasses.replace(bowl_in_a_ball(2.0), start=np.full(10, 5.0))
    assert_allclose(problem.start, 2 / 10**0.5, rtol=1e-6)
    with pytest.raises(ValueError, match="minimizer lies 2 outside the set"):
        dataclasses.replace(problem, minimizer=2 * problem.minimizer)
    with pytest.raises(
        ValueError, match=r"projection\(start\) must have the structure"
    ):
        dataclasses.replace(problem, projection=jnp.sum)


def test_a_gap_that_knows_nothing_of_the_set_is_measured_from_its_minimizer():
    problem = bowl_in_a_ball(2.0)
    blind = dataclasses.replace(problem, gap=problem.objective)
    result = run_on_one_device(blind, optax.sgd(0.1), 1, seeds=1)
    assert_allclose(result.last.gap, 17**0.5 - 5**0.5, rtol=1e-6)


def test_the_runner_takes_an_optimizer_that_is_already_constrained():
    problem, sgd = bowl_in_a_ball(0.5), optax.sgd(0.1)
    plain, wrapped = (
        run_on_one_device(problem, chosen, 50, seeds=2).last.final
        for chosen in (sgd, vcftrl.constrained(sgd, problem.projection))
    )
    assert_allclose(np.linalg.norm(plain, axis=1), 0.5, rtol=1e-5)
    assert_allclose(wrapped, plain, atol=1e-5)
