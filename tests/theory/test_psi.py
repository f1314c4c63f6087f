"""ψ, ψ*, their derivatives and the Bregman divergence against mpmath."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.theory import exact
from tests.theory.checks import check_is_conjugate
from tests.theory.exact import mp
from tests.theory.paths import powers_of_ten
from vcftrl import theory

# The last two overflow the argument of W, and the switch point, in a naive formula.
STATES = [(2.0, 0.0), (2.0, 1.0), (0.3, 4.0), (7.5, 2.6), (40.0, 400.0), (1e3, 12.0)]
POINTS = [0.0, 1e-300, 1e-100, 1e-9, 0.3, -1.2, 10.0, -1e5, 1e30, 1e100, 1e300]


@pytest.mark.parametrize(("s", "q"), STATES)
def test_psi_and_its_slope_match_numerical_conjugation(s, q):
    for x in POINTS:
        check_is_conjugate(theory.psi, x, s, q)
    slopes = [float(exact.maximizer(x, s, q)) for x in POINTS]
    assert_allclose(theory.psi_derivative(POINTS, s, q), slopes, rtol=1e-12)


@pytest.mark.parametrize("offset", [-1e-3, -1e-15, 0, 1e-15, 1e-3])
def test_psi_is_accurate_across_the_switch(offset):
    check_is_conjugate(theory.psi, np.exp(9 / 4 - 0.5) / 2 * (1 + offset), 3.0, 0.5)


@pytest.mark.parametrize(("s", "q"), STATES)
def test_curvature_of_psi_matches_a_difference_quotient(s, q):
    for x in map(mp.mpf, [1e-9, -0.3, 10.0, 1e100]):
        step = x * 1e-15
        rise = exact.maximizer(x + step, s, q) - exact.maximizer(x - step, s, q)
        actual = theory.psi_derivative(float(x), s, q, order=2)
        assert_allclose(actual, float(rise / (2 * step)), rtol=1e-12)


def test_curvature_of_psi_at_zero():
    assert_allclose(theory.psi_derivative(0.0, 3.0, 0.5, order=2), 18 * np.exp(0.5))


@given(st.floats(-30, 30), st.floats(0.5, 6), st.floats(0, 5))
def test_psi_star_is_the_maximum_over_beta(theta, s, q):
    beta = np.linspace(-0.5, 0.5, 20_001)
    searched = np.exp(np.max(theta * beta - beta**2 * s**2 - q))
    assert_allclose(theory.psi_star(theta, s, q), searched, rtol=1e-7)


@pytest.mark.parametrize(("s", "q"), STATES)
@pytest.mark.parametrize("theta", [0.0, 1e-20, -0.05, 3.0, -70.0, 1400.0])
def test_psi_star_and_its_derivatives_match_mpmath(theta, s, q):
    expected = [mp.diff(lambda t: exact.psi_star(t, s, q), theta, n) for n in range(3)]
    actual = [
        theory.psi_star(theta, s, q),
        theory.psi_star_derivative(theta, s, q),
        theory.psi_star_derivative(theta, s, q, order=2),
    ]
    assert_allclose(actual, [float(value) for value in expected], rtol=1e-12)


@given(powers_of_ten(-100, 100), st.floats(0.1, 50), st.floats(0, 20))
def test_the_first_derivatives_are_inverse_functions(x, s, q):
    theta = theory.psi_derivative([x, -x], s, q)
    assert_allclose(theory.psi_star_derivative(theta, s, q), [x, -x], rtol=1e-12)


def test_only_results_beyond_float64_are_infinite():
    assert_allclose(theory.psi_star(1e100, 1e100, 0.0), np.exp(1 / 4))
    assert_array_equal(theory.psi_star([1e4, -1e100], 2.0, 0.0), np.inf)
    assert theory.psi(1.7e308, 2.0, 0.0) == np.inf
    assert theory.psi_star(1422.0, 2.0, 0.0) == np.inf
    assert_allclose(
        theory.psi_star_derivative(1422.0, 2.0, 0.0), float(mp.exp(710) / 2)
    )


def test_reference_values():
    values = theory.psi([10.0, 0.3], 2.0, [1.0, 0.5])
    assert_allclose(values, [79.914645471, -0.145425657], atol=1e-9, rtol=0)


SWITCH = np.exp(9 / 4 - 0.5) / 2


@pytest.mark.parametrize(
    ("u", "x"),
    [
        ([3.0, 4.0], [0.0, 0.0]),
        ([0.0, 0.0], [3.0, 4.0]),
        ([1.0, -2.0, 0.5], [0.3, 7.0, -1.0]),
        ([5.0], [-5.0]),
        ([1e-12, 0.0], [0.0, 3e-12]),
        ([1e100, 0.0], [2e99, 1e99]),
        ([0.1], [0.1099]),
        ([0.1], [0.112]),
        ([1.0], [1 + 1e-12]),
        ([1e6, 0.0], [1e6 - 1e-4, 1e-4]),
        ([SWITCH * 1.03], [SWITCH * 0.96]),
        ([SWITCH * 0.96], [SWITCH * 1.03]),
    ],
)
def test_bregman_divergence_matches_its_definition(u, x):
    expected = float(exact.bregman_divergence(u, x, 3.0, 0.5))
    # Rounding a norm of 1e6 blurs a separation of 1e-4; in one dimension none does.
    tolerance = 1e-5 if u[0] == 1e6 else 1e-11
    assert_allclose(theory.bregman_divergence(u, x, 3.0, 0.5), expected, rtol=tolerance)


def test_bregman_divergence_of_a_point_from_itself_is_zero():
    points = [[0.0, 0.0], [1e-200, 0.0], [3.0, -4.0], [1e100, 1e100]]
    assert_array_equal(theory.bregman_divergence(points, points, 2.0, 0.0), 0.0)


def test_bregman_divergence_broadcasts_over_leading_axes():
    rng = np.random.default_rng(0)
    u, x, s = rng.normal(size=(4, 1, 3)), rng.normal(size=(2, 3)), [2.0, 3.0]
    table = theory.bregman_divergence(u, x, s, 0.1)
    assert table.shape == (4, 2)
    for i, j in np.ndindex(4, 2):
        assert_allclose(
            table[i, j], theory.bregman_divergence(u[i, 0], x[j], s[j], 0.1)
        )
