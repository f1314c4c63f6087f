"""The built-in problems keep the promises that the theorems rest on."""

import dataclasses
import functools
import pickle

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import optimize

from vcftrl import experiments
from vcftrl.experiments import Problem, logistic_regression, robust_regression

RANDOM = np.random.default_rng(0)
FEATURES = RANDOM.normal(size=(40, 3)) * [1.0, 2.0, 0.5]
TARGETS = FEATURES @ [1.0, -1.0, 2.0] + RANDOM.standard_cauchy(40)
LABELS = TARGETS > 0
SYNTHETIC = ("pseudo_huber", "terraces", "cauchy", "moats")


def random_keys(*shape):
    words = np.random.default_rng(2).integers(2**32, size=(*shape, 2), dtype=np.uint32)
    return jax.random.wrap_key_data(words)


@functools.cache
def built_in(name):
    if name == "logistic":
        return logistic_regression(FEATURES, LABELS, penalty=0.1, batch_size=2)
    if name == "robust":
        return robust_regression(FEATURES, TARGETS)
    return getattr(experiments, name)(distance=5.0, dimension=3, noise_std=0.7)


@pytest.mark.parametrize("name", [*SYNTHETIC, "logistic", "robust"])
def test_constants_are_true_and_noise_is_unbiased(name, strict):
    problem, draws = built_in(name), 1000
    random = np.random.default_rng(1)
    offsets = random.normal(size=(200, 3)) * np.geomspace(0.01, 100, 200)[:, None]
    points = (np.asarray(problem.minimizer) + offsets).astype(np.float32)

    @jax.jit
    @jax.vmap
    def probe(x, keys):
        noisy = jax.vmap(problem.stochastic_gradient, (None, 0))(x, keys)
        return noisy, jax.grad(problem.objective)(x), jax.hessian(problem.objective)(x)

    keys = random_keys(len(points), draws)
    noisy, exact, hessians = (np.asarray(a, float) for a in probe(points, keys))
    noise = noisy - exact[:, None]
    rounding = 1 + 1e-5

    assert 0.8 < np.linalg.norm(noisy, axis=-1).max() / problem.grad_bound < rounding
    assert (
        np.linalg.norm(hessians, 2, axis=(1, 2)).max() < problem.smoothness * rounding
    )
    variances = (noise**2).sum(axis=-1).mean(axis=1)
    assert variances.max() < problem.noise_std**2 * rounding
    if name in SYNTHETIC:
        np.testing.assert_allclose(variances, 0.7**2, rtol=1e-5)
    standard_errors = noise.std(axis=1) / np.sqrt(draws)
    assert np.abs(noise.mean(axis=1) / standard_errors).max() < 5


def test_noise_is_independent_across_more_coordinates_than_a_word_has_bits():
    problem = experiments.pseudo_huber(0.0, dimension=70, noise_std=np.sqrt(70))
    sample = jax.jit(jax.vmap(problem.stochastic_gradient, (None, 0)))
    signs = np.asarray(sample(problem.start, random_keys(4000)))
    np.testing.assert_allclose(signs.T @ signs / 4000, np.eye(70), atol=5 / 4000**0.5)


@pytest.mark.parametrize("name", SYNTHETIC)
@pytest.mark.parametrize("distance", [0.0, 1e6])
def test_minimizer_is_at_the_asked_distance(name, distance):
    problem = getattr(experiments, name)(distance, 3)
    assert problem.distance == pytest.approx(distance, rel=1e-6)
    assert jax.jit(problem.objective)(problem.minimizer) == 0


def test_shapes_are_as_described():
    def along(name, *offsets):
        problem = getattr(experiments, name)(0.0, 2)
        return np.asarray(jax.jit(jax.vmap(problem.objective))(jnp.array(offsets)))

    # The midpoint of two points of a sublevel set lies outside it.
    one_end, middle, other_end = along("cauchy", [8.0, 0.0], [4.0, 4.0], [0.0, 8.0])
    assert middle > max(one_end, other_end)
    near, middle, far = along("terraces", [1.0, 0.0], [2.5, 0.0], [4.0, 0.0])
    assert middle > (near + far) / 2
    assert along("moats", *[[r, 0.0] for r in np.linspace(0.01, 50, 500)]).min() > 0


def test_pseudo_huber_keeps_tiny_gaps():
    problem = experiments.pseudo_huber(0.0, 1)
    assert problem.objective(jnp.array([1e-6])) == pytest.approx(5e-13, 1e-5, abs=0)


@pytest.mark.parametrize("labels", [LABELS, np.where(LABELS, 1, -1)])
def test_logistic_minimizer_matches_newtons_method(labels):
    expected = np.zeros(3)
    for _ in range(20):
        chances = 1 / (1 + np.exp(-FEATURES @ expected))
        hessian = FEATURES.T * (chances * (1 - chances)) @ FEATURES
        expected -= np.linalg.solve(hessian, (chances - LABELS) @ FEATURES)
    found = logistic_regression(FEATURES, labels).minimizer
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_robust_minimizer_ignores_the_scale_of_features():
    scales = np.array([1e-4, 1.0, 1e5])
    scaled = robust_regression(FEATURES * scales, TARGETS).minimizer
    residuals = FEATURES @ (np.asarray(scaled) * scales) - TARGETS
    gradient = residuals / np.hypot(1, residuals) @ FEATURES / len(FEATURES)
    np.testing.assert_allclose(gradient, 0, atol=1e-6)


def exact_loss(kind, w, targets):
    def huber(r):
        return mpmath.sqrt(1 + r**2) - 1

    w = [mpmath.mpf(float(value)) for value in w]
    scores = [mpmath.fdot(row, w) for row in FEATURES.tolist()]
    if kind == "robust":
        return mpmath.fsum(map(huber, np.subtract(scores, targets))) / len(scores)
    margins = np.multiply(scores, np.where(LABELS, 1, -1).tolist())
    fit = mpmath.fsum(mpmath.log1p(mpmath.exp(-margin)) for margin in margins)
    return fit / len(scores) + 0.1 * mpmath.fsum(map(huber, w))


@pytest.mark.parametrize(
    ("kind", "shift", "steps"),
    [
        ("logistic", 0, [1e-3, 0.5, 300]),
        ("robust", 0, [1e-3, 300]),
        ("robust", 1e6, [1]),
    ],
)
def test_gap_keeps_digits_that_subtraction_would_lose(kind, shift, steps):
    # Moving the targets by FEATURES @ v moves the minimizer by v and keeps F*.
    targets = TARGETS + FEATURES @ np.full(3, shift)
    problem = robust_regression(FEATURES, targets) if shift else built_in(kind)
    with mpmath.workdps(40):
        least = exact_loss(kind, built_in(kind).minimizer, TARGETS)
        for step in steps:
            w = np.asarray(problem.minimizer) + np.float32(step)
            expected = float(exact_loss(kind, w, targets) - least)
            assert jax.jit(problem.gap)(w) == pytest.approx(expected, rel=1e-3, abs=0)


def test_separable_data_needs_a_penalty():
    # The second feature separates one case from the rest, and that is enough.
    features, labels = [[1.0, 0.0], [1.0, 0.0], [1.0, 1.0]], [0, 1, 1]
    with pytest.raises(ValueError, match="Pass a positive penalty"):
        logistic_regression(features, labels)
    assert logistic_regression(features, labels, penalty=1e-3).minimizer[1] > 3


@pytest.mark.parametrize("status", [1, 4])
def test_a_solver_that_gives_up_does_not_prove_separation(status, monkeypatch):
    expected = logistic_regression(FEATURES, LABELS).minimizer
    failure = optimize.OptimizeResult(status=status, success=False)
    monkeypatch.setattr(optimize, "linprog", lambda *_, **__: failure)
    np.testing.assert_array_equal(
        logistic_regression(FEATURES, LABELS).minimizer, expected
    )


@pytest.mark.parametrize("name", ["logistic", "robust"])
def test_every_matrix_product_asks_for_full_precision(name):
    problem, x = built_in(name), jnp.ones(3)

    def everything(x, key):
        exact = jax.value_and_grad(problem.objective)(x)
        return exact, problem.stochastic_gradient(x, key), problem.gap(x)

    program = jax.jit(everything).lower(x, jax.random.key(0)).as_text()
    products = [line for line in program.splitlines() if "dot_general" in line]
    assert len(products) >= 5
    assert all("[HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.parametrize(
    ("build", "arguments", "message"),
    [
        (experiments.pseudo_huber, {"distance": -1}, "distance must be non-negative"),
        (experiments.pseudo_huber, {"distance": 1e39}, "distance must be at most"),
        (experiments.cauchy, {"dimension": 2.5}, "dimension must be a whole"),
        (experiments.moats, {"noise_std": np.nan}, "noise_std must be non-negative"),
        (experiments.terraces, {"distance": "far"}, "distance must be a real"),
        (logistic_regression, {"labels": np.arange(40) % 3}, "labels must be in"),
        (logistic_regression, {"labels": LABELS[1:]}, "each of the 40 rows"),
        (logistic_regression, {"labels": ["a"] * 40}, "labels must hold real"),
        (logistic_regression, {"labels": LABELS, "penalty": -1}, "penalty must be"),
        (robust_regression, {"targets": TARGETS[:, None]}, "targets must be .* 1-D"),
        (robust_regression, {"targets": TARGETS * np.inf}, "targets must be finite"),
        (robust_regression, {"targets": TARGETS, "batch_size": 0}, "batch_size must"),
    ],
)
def test_bad_arguments_are_named(build, arguments, message):
    data = [FEATURES] if build.__name__.endswith("regression") else []
    with pytest.raises((TypeError, ValueError), match=message):
        build(*data, **arguments)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": {"w": [1, 2]}}, r"start\['w'\]\[0\] must be floating-point"),
        ({"start": {}}, "start must hold at least one array"),
        ({"start": np.array([0, np.nan])}, "start must be finite"),
        ({"minimizer": np.zeros(3)}, "minimizer must have the structure and shapes"),
        ({"minimizer": [0.0, 0.0]}, "minimizer must have the structure and shapes"),
        ({"grad_bound": 0}, "grad_bound must be positive"),
        ({"objective": 1.0}, "objective must be a function"),
    ],
)
def test_problem_checks_its_fields(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dataclasses.replace(experiments.cauchy(), **change)


def test_distance_spans_the_tree_and_needs_a_minimizer():
    problem = Problem(sum, max, {"a": 1.0, "b": np.zeros(2)})
    with pytest.raises(ValueError, match="give the Problem a minimizer"):
        _ = problem.distance
    known = dataclasses.replace(problem, minimizer={"a": 2.0, "b": np.full(2, 2.0)})
    assert known.distance == 3


@pytest.mark.parametrize("name", [*SYNTHETIC, "logistic", "robust"])
def test_every_built_in_problem_pickles(name):
    problem, x, key = built_in(name), jnp.ones(3), jax.random.key(0)
    again = pickle.loads(pickle.dumps(problem))
    assert again.objective(x) == problem.objective(x) != 0
    gradients = (each.stochastic_gradient(x, key) for each in (again, problem))
    np.testing.assert_array_equal(*gradients)
