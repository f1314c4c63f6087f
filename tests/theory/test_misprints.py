"""The witnesses of docs/misprints.md: each printed form fails and ours passes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.theory import exact
from tests.theory.checks import (
    assert_at_most,
    check_is_conjugate,
    check_key_inequality,
    check_q_bound,
)
from tests.theory.paths import run
from vcftrl import theory


def test_the_printed_iterate_is_caught():
    def loss(t, x):
        return t**-0.6 * np.tanh(x + 0.1)

    corrected, printed = run(loss, 10_000), run(loss, 10_000, misprint="iterate")
    check_key_inequality(corrected)
    with pytest.raises(AssertionError, match="exceeds"):
        check_key_inequality(printed)
    assert_allclose(corrected.x[-100:], -0.1, atol=1e-4)
    assert set(printed.x[-100:, 0].round(1)) == {-1.4, 1.4}


def test_the_printed_q_update_is_caught():
    def loss(t, x):
        return t**-0.51

    check_q_bound(run(loss, 333))
    check_q_bound(run(loss, 332, misprint="q"))
    with pytest.raises(AssertionError, match="exceeds"):
        check_q_bound(run(loss, 333, misprint="q"))


def test_the_printed_outer_branch_of_psi_is_caught():
    def printed(x, s, q):
        return 2 * x * np.log(2 * x) + x * (s**2 / 2 + q - 2)

    check_is_conjugate(theory.psi, 10.0, 2.0, 1.0)
    check_is_conjugate(printed, 10.0, 2.0, 0.0)
    with pytest.raises(AssertionError, match="Not equal"):
        check_is_conjugate(printed, 10.0, 2.0, 1.0)
    assert_allclose(float(exact.psi(10, 2, 1)), 79.9146, atol=5e-5)
    assert_allclose(printed(10, 2, 1), 69.9146, atol=5e-5)


def test_lemma_6_needs_the_next_iterate():
    path, u = run(lambda t, x: -1.0, 1), np.array([10.0])
    at_x1, at_x2 = theory.bregman_divergence(u, path.x, path.s[1], path.q[1])
    regret, bound = path.regret(u)[1], path.phi(u)[1] + 1
    assert at_x2 + regret <= bound < at_x1 + regret
    assert_allclose(
        [at_x2 + regret, bound, at_x1 + regret], [69.78, 69.91, 79.73], atol=5e-3
    )


def test_the_proof_of_lemma_11_needs_s_squared():
    s = theory.regularizer_bounds(0.0, 0.6).s
    path = run(lambda t, x: t**-0.6, 100)
    switch = np.exp(path.s**2 / 4 - path.q) / 2
    assert np.all(switch > np.exp(s / 4) / 2)
    assert_at_most(switch, np.exp(s**2 / 4) / 2)
    assert_allclose([switch[0], np.exp(s / 4) / 2], [1.36, 1.10], atol=5e-3)


def test_the_proof_of_lemma_20_has_a_spare_factor_of_2():
    theta, s2, ell = 4.0, 4.0, 1.0
    new_s2 = s2 + ell**2
    shift = (theta - ell) / (2 * new_s2) - theta / (2 * s2)
    assert_allclose(new_s2 * shift**2, ell**2 / new_s2)
    assert 2 * new_s2 * shift**2 > ell**2 / new_s2
    before = theory.psi_star(theta, 2.0, 0.0)
    after = theory.psi_star(theta - ell, np.sqrt(new_s2), ell**2 / new_s2)
    assert after <= before - ell * theory.psi_star_derivative(theta, 2.0, 0.0)


def test_the_limit_in_theorem_27_and_lemma_7_is_random():
    alpha, u = 0.75, np.array([10.0])
    quiet = run(lambda t, x: 0.0, 2).phi(u)[-1]
    # One unit gradient under the adaptive schedule, then none: φ has its limit.
    loud = run(lambda t, x: 2**-alpha * (t == 1), 2).phi(u)[-1]
    assert quiet < loud < exact.capital_psi(10, 1 / (2 * alpha - 1))
    assert_allclose([quiet, loud], [59.91, 63.31], atol=5e-3)


def test_the_proof_of_lemma_9_quotes_more_than_lemma_16_states():
    x, s, q = 100.0, 2.0, 0.0
    stated = s * x * (2 * np.log1p(2 * x**2) + 3 * q + 3 * s)
    quoted = s * x * (2 * np.log1p(2 * x) + 3 * q + 3 * s)
    assert theory.psi(x, s, q) < quoted < stated


def test_the_segment_in_lemma_24_can_leave_the_range_of_its_end_norms():
    u, x, s = 3.0, -3.0, 2.0
    assert abs((u + x) / 2) < min(abs(u), abs(x))
    lower = (u - x) ** 2 / (s + 2) / max(1, abs(u), abs(x))
    assert lower <= theory.bregman_divergence(u, x, s, 0.0)
