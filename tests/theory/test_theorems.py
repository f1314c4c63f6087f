"""Theorems 3, 4 and 27 and the lemmas' bounds, against separate transcriptions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.theory import exact
from tests.theory.exact import mp
from tests.theory.paths import powers_of_ten
from vcftrl import theory

alphas = st.floats(0.501, 0.99)


def test_reference_values():
    arguments = (10_000, 10, 2, 0.6)
    assert_allclose(theory.average_iterate_bound(*arguments), 54.937594030, rtol=1e-10)
    assert_allclose(theory.last_iterate_bound(*arguments), 6549.5075127, rtol=1e-10)


@given(st.integers(1, 10**12), powers_of_ten(-9, 100), powers_of_ten(-9, 9), alphas)
def test_theorems_3_and_4(steps, d, g, alpha):
    a = mp.mpf(alpha)
    s = mp.sqrt(5 + 1 / (2 * a - 1))
    phi = s * d * (2 * mp.log(1 + 2 * mp.mpf(d)) + 9 * s)
    rate = g / mp.power(steps, 1 - a)
    last = (2 + 1 / (mp.e * (2 * a - 1))) * (
        mp.exp(s) + 3 * d + 6 * (s + 2) * (2 + phi)
    )
    actual = [
        theory.average_iterate_bound(steps, d, g, alpha),
        theory.last_iterate_bound(steps, d, g, alpha),
    ]
    assert_allclose(actual, [float(rate * (1 + phi)), float(rate * last)], rtol=1e-12)


@pytest.mark.parametrize(
    ("steps", "d", "g", "alpha", "smoothness", "sigma", "larger_term"),
    [
        (1, 0.0, 2.0, 0.6, 0.01, 1.0, 0),
        (10**4, 10.0, 2.0, 0.6, 1.0, 0.0, 1),
        (10**9, 0.5, 3.0, 0.55, 1.0, 2.0, 0),
        (10**4, 1e50, 1e-3, 0.9, 7.0, 1e-3, 1),
        (10**4, 10.0, 2.0, 0.9999, 0.0, 1.0, 0),
    ],
)
def test_theorem_27(steps, d, g, alpha, smoothness, sigma, larger_term):
    a = mp.mpf(alpha)
    r = 1 + exact.capital_psi(d, 1 / (2 * a - 1))
    terms = [
        2**a
        * g ** ((1 - 2 * a) * (1 - a))
        * r ** (1 - a)
        * (2 * g**2 + 2 * (steps - 1) * sigma**2) ** (a * (1 - a)),
        g ** (1 - 2 * a) * 2 ** (a / (1 - a)) * r * (4 * smoothness) ** a,
    ]
    assert max(terms) == terms[larger_term]
    actual = theory.adaptive_bound(steps, d, g, alpha, smoothness, sigma)
    assert_allclose(actual, float(max(terms) / steps ** (1 - a)), rtol=1e-12)


@given(powers_of_ten(-12, 12), alphas, powers_of_ten(-9, 3))
def test_theorem_27_scales_with_the_objective_as_its_left_side(c, alpha, smoothness):
    plain = theory.adaptive_bound(1000, 3.0, 2.0, alpha, smoothness, 0.5)
    scaled = theory.adaptive_bound(1000, 3.0, 2 * c, alpha, smoothness * c, 0.5 * c)
    assert_allclose(scaled, c ** (1 - alpha) * plain, rtol=1e-12)


@pytest.mark.parametrize(
    ("schedule", "alpha"), [("polynomial", 0.625), ("adaptive", 0.6)]
)
def test_regularizer_bounds_where_s_is_3(schedule, alpha):
    bounds = theory.regularizer_bounds(4.0, alpha, schedule=schedule)
    assert_allclose(bounds, [3, np.log(9), 12 * (2 * np.log(9) + 27)])


def test_each_term_of_the_iterate_norm_bound():
    bound = theory.iterate_norm_bound([0.01, 0.01, 9.0], [0.1, 5.0, 5.0], 2.0)
    assert_allclose(bound, [0.1 + 0.2, 2 * 5, 16 * 9])


def test_a_bound_beyond_float64_is_infinite_without_a_warning():
    assert theory.last_iterate_bound(10, 1.0, 1.0, 0.5 + 1e-9) == np.inf
    assert theory.adaptive_bound(10, 1.0, 1.0, 1 - 1e-9, 1.0, 0.0) == np.inf
    assert theory.average_iterate_bound(10, 1e308, 1.0, 0.6) == np.inf


def test_the_adaptive_schedules_bound_on_the_mean():
    """Ψ is the conjugate of the potential, which a grid over θ gives directly."""
    steps, distance, grad_bound, alpha, scale = 500, 7.0, 3.0, 0.625, 0.5
    s_squared, theta = 4 + 1 / (2 * alpha - 1), np.linspace(0, 40, 400_001)
    beta = np.minimum(theta / (2 * s_squared), 0.5)
    potential = np.exp(theta * beta - beta**2 * s_squared) * 4 / s_squared
    regret = scale * (1 + np.max(theta * distance / scale - potential))
    expected = grad_bound * regret * (steps + 1) ** alpha / steps
    found = theory.adaptive_mean_bound(
        steps, distance, grad_bound, alpha, initial_scale=scale
    )
    assert found == pytest.approx(expected, rel=1e-7)
