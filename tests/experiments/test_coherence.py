"""The sampling check of variational coherence."""

import jax.numpy as jnp
import numpy as np
import pytest

from vcftrl.experiments import cauchy, check_coherence, moats, terraces


@pytest.mark.parametrize("problem", [terraces(dimension=5), cauchy(), cauchy(50, 20)])
def test_coherent_functions_pass(problem):
    report = check_coherence(problem.objective, problem.minimizer, radius=100)
    assert report.violation is None
    assert report.cosine > 0
    assert str(report).startswith("No violation found at 10,000 points")


def test_violation_is_a_real_one():
    problem = moats()
    report = check_coherence(problem.objective, problem.minimizer, radius=20)
    radius = np.linalg.norm(report.violation - problem.minimizer)
    assert 1 + 3 * np.cos(np.hypot(1, radius) - 1) < 0
    assert report.cosine == pytest.approx(-1)
    assert "descent leads away" in str(report)


def test_finds_a_small_flaw_in_a_pytree_function_with_tiny_gradients():
    def dented(params):
        squared = params["a"] ** 2 + jnp.sum(params["b"] ** 2)
        return 1e-30 * jnp.where(squared < 0.01, -squared, squared)

    found = check_coherence(dented, {"a": 0.0, "b": np.zeros(2)}, radius=50).violation
    assert 0 < found["a"] ** 2 + np.sum(found["b"] ** 2) < 0.01


@pytest.mark.parametrize(
    ("objective", "sentence"),
    [
        (lambda x: jnp.minimum(x**2, 1), "slope towards the minimizer is zero"),
        (lambda x: -jnp.sqrt(1 - x**2), "gradient is not finite"),
    ],
)
def test_flat_and_undefined_regions_are_violations(objective, sentence):
    report = check_coherence(objective, 0.0, radius=3, samples=100)
    assert abs(report.violation) > 1
    assert sentence in str(report)


@pytest.mark.parametrize("shift", [0, 5], ids=["at the origin", "elsewhere"])
def test_phase_retrieval_fails_although_random_points_pass(shift):
    """It is stationary at the shift, and has a second minimizer beyond."""
    rng = np.random.default_rng(0)
    rows, truth = rng.normal(size=(400, 20)), rng.normal(size=20) / 20**0.5

    def objective(x):
        return jnp.mean(((rows @ (x - shift)) ** 2 - (rows @ truth) ** 2) ** 2)

    report = check_coherence(objective, truth + shift, radius=3)
    x = np.float64(report.violation) - shift
    gradient = (((rows @ x) ** 2 - (rows @ truth) ** 2) * (rows @ x)) @ rows
    assert gradient @ (x - truth) < 1e-6


def test_samples_that_round_to_the_minimizer_do_not_count():
    report = check_coherence(lambda x: (x - 1e6) ** 2, 1e6, radius=1, samples=100)
    assert report.violation is None
    assert 50 < report.samples < 100


@pytest.mark.parametrize(
    ("objective", "options", "message"),
    [
        (jnp.sum, {"radius": 0}, "radius must be positive"),
        (jnp.sum, {"radius": 1, "min_radius": 2}, "min_radius must not exceed"),
        (jnp.sum, {"radius": 1e-9, "samples": 1}, "every sample rounds"),
        (jnp.square, {"radius": 1}, r"objective must return a scalar.*\(2,\)"),
    ],
)
def test_bad_arguments_are_named(objective, options, message):
    with pytest.raises(ValueError, match=message):
        check_coherence(objective, np.ones(2), **options)
