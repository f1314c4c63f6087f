"""The paper's inequalities, on seeded runs and across the regularizer's domain."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy.special import lambertw

from tests.theory.checks import assert_at_most, check_key_inequality, check_q_bound
from tests.theory.paths import (
    STYLES,
    dot,
    paths,
    paths_with_a_point,
    powers_of_ten,
    run,
    sample_path,
    seeds,
)
from vcftrl import theory

alphas = st.floats(0.501, 0.999)
any_s, s_from_one, any_q = (
    powers_of_ten(-2, 1.5),
    powers_of_ten(0, 1.5),
    st.floats(0, 9),
)
RADII = np.sort(
    np.append(np.geomspace(1e-100, 1e100, 81), np.geomspace(2e-4, 2e3, 200))
)


def test_sampled_paths_cross_between_the_branches_both_ways():
    crossings = set()
    for style in STYLES:
        path = sample_path(0, style, 2, 0.5)
        outer = norm(path.theta, axis=-1) > path.s**2
        crossings |= set(itertools.pairwise(outer))
    assert len(crossings) == 4


@given(paths)
def test_the_iterate_is_the_gradient_of_the_potential(path):
    size = theory.psi_star_derivative(norm(path.theta, axis=-1), path.s, path.q)
    assert_allclose(norm(path.x, axis=-1), size, rtol=1e-12)


@given(paths_with_a_point())
def test_lemma_5_regret_equality(case):
    path, u = case
    minima = path.objective(path.x)
    stability = minima[:-1] - minima[1:] + dot(path.losses, path.x[:-1])
    terms = [
        path.phi(u) + 1,
        minima,
        -path.objective(u),
        np.append(0, np.cumsum(stability)),
    ]
    assert_allclose(path.regret(u), sum(terms), atol=1e-12 * np.abs(terms).max())


@given(paths_with_a_point())
def test_lemma_6_on_every_path(case):
    path, u = case
    divergence = path.divergence(u)
    assert_at_most(divergence + path.regret(u), path.phi(u) + 1, scale=divergence + 1)


@pytest.mark.parametrize("schedule", ["polynomial", "adaptive"])
@given(alphas, seeds, st.sampled_from([0.0, 0.9, 1.0]))
def test_lemmas_9_and_26_bound_the_state(schedule, alpha, seed, smallest):
    squares = np.random.default_rng(seed).uniform(smallest, 1, 3000) ** 2
    clock = {
        "polynomial": np.arange(1, 3001),
        "adaptive": 2 + np.cumsum(squares) - squares,
    }[schedule]
    increments = clock ** (-2 * alpha) * squares
    s2 = 4 + np.cumsum(increments)
    s, q = np.sqrt(s2[-1]), np.sum(increments / s2)
    distances = np.append(0, RADII)
    bounds = theory.regularizer_bounds(distances, alpha, schedule=schedule)
    assert_at_most(s, bounds.s)
    assert_at_most(q, bounds.q)
    assert_at_most(theory.psi(distances, s, q), bounds.phi)
    assert_at_most(theory.psi(distances, bounds.s, bounds.q), bounds.phi)


@given(seeds, st.integers(1, 30), st.booleans())
def test_lemma_10_last_term_from_averages(seed, steps, constant):
    rng = np.random.default_rng(seed)
    rates = np.ones(steps) if constant else np.sort(rng.integers(0, 9, steps))[::-1]
    gaps = rng.exponential(size=steps) ** 3
    bound = rates @ gaps / steps + sum(
        rates[-k - 1 :] @ (gaps[-k - 1 :] - gaps[-k - 1]) / (k * (k + 1))
        for k in range(1, steps)
    )
    assert_at_most(rates[-1] * gaps[-1], bound, scale=gaps.max())


@given(st.floats(0.501, 3), st.integers(1, 3000))
def test_lemma_12_double_sum(alpha, steps):
    k = np.arange(1, steps)
    tails = np.cumsum(np.arange(steps, 0, -1) ** (-2 * alpha))[1:]
    bound = 1 / steps + steps ** (-2 * alpha) + 1 / (np.e * (2 * alpha - 1) * steps)
    assert_at_most(np.sum(tails / (k * (k + 1))), bound)


@given(paths, st.integers(0, 59))
def test_lemma_13_partial_regret(path, start):
    regret, phi = path.regret(path.x[start]), path.phi(path.x[start])
    assert_at_most(
        regret[start:] - regret[start],
        phi[start:] - phi[start],
        scale=np.abs(regret[start]) + np.abs(phi[start]),
    )


@given(powers_of_ten(-100, 100) | st.floats(0, 10))
def test_lemma_15_lambert_w(x):
    w = lambertw(x).real
    assert_allclose(w * np.exp(w), x, rtol=1e-12)
    assert_at_most(np.log1p(x) / 2, w)
    assert_at_most(w, np.log1p(x))


@pytest.mark.parametrize("function", [theory.psi, theory.psi_star])
@given(any_s, any_q)
def test_lemma_16_items_1_and_2_even_increasing_and_convex(function, s, q):
    points = np.linspace(0, 40, 200)
    values = function(points, s, q)
    assert_allclose(function(-points, s, q), values, rtol=0)
    assert np.all(np.diff(values) > 0)
    assert np.all(np.diff(values, 2) > 0)


@given(any_s, any_q, st.floats(0, 3), st.floats(0, 3))
def test_lemma_16_items_3_to_5_growth_in_s_and_q(s, q, more_s, more_q):
    larger = (s + more_s, q + more_q)
    before, after = theory.psi(RADII, s, q), theory.psi(RADII, *larger)
    assert_at_most(before, after)
    assert_at_most(
        theory.psi_derivative(RADII, s, q), theory.psi_derivative(RADII, *larger)
    )
    growth = after - before
    assert_at_most(growth[:-1], growth[1:], scale=after[1:])


@given(s_from_one, any_q)
def test_lemma_16_item_6_slope(s, q):
    slope = theory.psi_derivative(RADII, s, q)
    outer = 4 + (s**2 + 4 * q - 4) / np.exp(s**2 / 4 - q)
    assert_at_most(np.sqrt(np.log1p(2 * RADII**2)), slope)
    assert_at_most(slope, RADII * max(2 * s**2 * np.exp(q), outer))


@given(s_from_one, any_q)
def test_lemma_16_item_7_curvature(s, q):
    curvature = theory.psi_derivative(RADII, s, q, order=2)
    numerator = np.minimum(2, np.sqrt(np.log1p(2 * RADII**2)))
    assert_at_most(numerator / (RADII * (s / 2 + 1)), curvature)
    assert_at_most(curvature, max(2 * s**2 * np.exp(q), 4 * np.exp(q - s**2 / 4)))


@given(any_s, any_q)
def test_lemma_16_item_8_closed_form(s, q):
    w = lambertw(2 * np.exp(2 * q) * s**2 * RADII**2).real
    inner = s * RADII * np.sqrt(2) * (w - 1) / np.sqrt(w)
    outer = RADII * (2 * np.log(2 * RADII) + s**2 / 2 + 2 * q - 2)
    expected = np.where(np.exp(s**2 / 4 - q) / 2 >= RADII, inner, outer)
    assert_allclose(theory.psi(RADII, s, q), expected, rtol=1e-10)
    assert_at_most(expected, outer)


@given(s_from_one, any_q)
def test_lemma_16_item_9_and_the_form_that_lemma_9_quotes(s, q):
    for logarithm in (np.log1p(2 * RADII**2), np.log1p(2 * RADII)):
        bound = s * RADII * (2 * logarithm + 3 * q + 3 * s)
        assert_at_most(theory.psi(RADII, s, q), bound)


@given(paths)
def test_lemma_18_bound_on_q(path):
    check_q_bound(path)


@given(paths)
def test_lemma_20_key_inequality(path):
    check_key_inequality(path)


def test_lemma_20_needs_its_bound_on_the_gradients():
    too_large = run(lambda t, x: -0.5 if t <= 30 else 3.0, 31)
    with pytest.raises(AssertionError, match="exceeds"):
        check_key_inequality(too_large)


@given(paths_with_a_point())
def test_lemma_24_squeezes_the_divergence(case):
    path, u = case
    squared = norm(path.x - u, axis=-1) ** 2
    # The lower bound is weakest at the larger norm, so it holds at some point
    # between the two norms exactly when it holds there.
    farther = np.maximum(norm(path.x, axis=-1), norm(u))
    divergence = path.divergence(u)
    assert_at_most(squared / (path.s + 2) / np.maximum(1, farther), divergence)
    assert_at_most(divergence, 2 * squared * (path.s**2 + path.q) * np.exp(path.q))


@given(paths_with_a_point())
def test_lemma_25_bounds_the_iterates(case):
    path, u = case
    bound = theory.iterate_norm_bound(path.divergence(u), norm(u), path.s)
    assert_at_most(norm(path.x, axis=-1), bound)
