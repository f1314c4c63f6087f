"""The theorems against measurement, over many seeds."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.tree_util import Partial

import vcftrl
from tests.experiments.helpers import high_estimate, run_on_one_device
from tests.optimizers import slow
from vcftrl import theory
from vcftrl.experiments import Problem, cauchy, moats, pseudo_huber, terraces

STEPS, SEEDS, G = 4000, 64, 2.0
ALPHAS = (0.55, slow(0.7), 0.9)
DISTANCES = (0.3, 10.0, 1000.0)

# Reusing these objects reuses the compiled loops.
optimizer = functools.cache(vcftrl.vcftrl)
schedule = functools.cache(vcftrl.schedules.polynomial)


def measure(problem, chosen, steps=STEPS, **options):
    result = run_on_one_device(problem, chosen, steps, **{"seeds": SEEDS} | options)
    assert not result.diverged.any()
    return result


def sharp(result, alpha, iterate):
    rates = np.arange(1, result.steps[-1] + 1) ** -alpha
    problem = result.problem
    bound = theory.sharp_bound(
        rates, problem.distance, problem.grad_bound, iterate=iterate
    )
    return bound[result.steps - 1]


@pytest.mark.parametrize("distance", DISTANCES)
@pytest.mark.parametrize("alpha", ALPHAS)
def test_theorems_3_and_4_and_the_sharp_bounds_hold(alpha, distance):
    result = measure(pseudo_huber(distance), optimizer(G, alpha))
    arguments = result.steps, distance, G, alpha
    average, last = high_estimate(result.average.gap), high_estimate(result.last.gap)
    np.testing.assert_array_less(average, theory.average_iterate_bound(*arguments))
    np.testing.assert_array_less(last, theory.last_iterate_bound(*arguments))
    np.testing.assert_array_less(average, sharp(result, alpha, "average"))
    np.testing.assert_array_less(last, sharp(result, alpha, "last"))


@pytest.mark.parametrize("distance", DISTANCES)
@pytest.mark.parametrize("alpha", ALPHAS)
def test_weighted_sharp_bound_holds(alpha, distance):
    problem = pseudo_huber(distance)
    result = measure(problem, optimizer(G, alpha), weights=schedule(alpha))
    bound = sharp(result, alpha, "weighted")
    np.testing.assert_array_less(high_estimate(result.average.gap), bound)


def test_weighted_sharp_bound_is_nearly_attained():
    problem = pseudo_huber(1e4, dimension=1, noise_std=0.0)
    result = measure(problem, optimizer(1.0, 0.7), seeds=1, weights=schedule(0.7))
    assert 0.99 < result.average.gap[0, -1] / sharp(result, 0.7, "weighted")[-1] <= 1


def test_sgd_with_the_same_rates_breaks_the_sharp_bounds():
    # So the bounds are not too loose to tell one algorithm from another.
    sgd = optax.sgd(lambda count: schedule(0.55)(count) / G)
    result = measure(pseudo_huber(1000.0), sgd, steps=100_000, seeds=1, records=1)
    assert result.average.gap[0, -1] > sharp(result, 0.55, "average")[-1]


@pytest.mark.parametrize("noise_std", [0.0, 1.0])
@pytest.mark.parametrize("distance", DISTANCES)
@pytest.mark.parametrize("alpha", [0.55, slow(0.7)])
def test_theorem_27_holds(alpha, distance, noise_std):
    problem = pseudo_huber(distance, noise_std=noise_std)
    result = measure(problem, optimizer(G, alpha, schedule="adaptive"))
    bound = theory.adaptive_bound(
        result.steps, distance, G, alpha, problem.smoothness, noise_std
    )
    np.testing.assert_array_less(
        high_estimate(result.average.gap ** (1 - alpha)), bound
    )


def flat_valley(x):
    """Curvatures from 1/2 to 4⁻⁹/2, so that no linear rate hides the sublinear one."""
    return jnp.sum(0.25 ** jnp.arange(10) * (jnp.hypot(1, x - 1) - 1)) / 2


def flat_valley_gradient(noise_std, x, key):
    signs = 2.0 * ((jax.random.bits(key) >> jnp.arange(10, dtype=jnp.uint32)) & 1) - 1
    return jax.grad(flat_valley)(x) + noise_std / 10**0.5 * signs


@pytest.mark.slow
def test_theorem_27_is_faster_without_noise():
    def exponent(noise_std, kind):
        gradient = Partial(flat_valley_gradient, noise_std)
        problem = Problem(flat_valley, gradient, np.zeros(10), minimizer=np.ones(10))
        chosen = optimizer(G, 0.55, schedule=kind)
        result = measure(problem, chosen, 30_000, seeds=16, records=[1000])
        early, late = result.average.gap.mean(axis=0)
        return np.log(early / late) / np.log(30)

    # The theorem's exponents are 1 without noise, and 1 − α = 0.45 with it.
    assert exponent(0.0, "adaptive") > 0.9
    assert 0.4 < exponent(1.0, "adaptive") < 0.7
    assert 0.4 < exponent(0.0, "polynomial") < 0.7


@pytest.mark.parametrize("build", [terraces, slow(cauchy)])
def test_every_seed_converges_on_a_coherent_function(build):
    problem = build(distance=10.0)
    chosen = optimizer(problem.grad_bound)
    result = measure(problem, chosen, 30_000, seeds=100, records=[6000])
    earlier, final = result.last.distance.T
    assert final.max() < 0.02 * problem.distance
    # The noise floor falls as T^(−α/2): by a factor of 1.56 between these records.
    assert final.mean() < earlier.mean() / 1.25


def test_no_seed_escapes_a_local_minimum_without_coherence():
    problem = moats(distance=10.0)
    result = measure(problem, optimizer(problem.grad_bound), 20_000, records=1)
    height = 4 * np.pi - np.arccos(-1 / 3)  # where 1 + 3 cos h turns positive
    ring = np.sqrt((height + 1) ** 2 - 1)
    np.testing.assert_allclose(result.last.distance[:, -1], ring, atol=0.1)
