"""Checks that the correct formulas must pass and the misprinted ones must fail."""

import numpy as np

from tests.theory import exact
from tests.theory.paths import dot


def assert_at_most(left, right, scale=0.0):
    """left ≤ right up to rounding; `scale` is the size of terms that cancelled."""
    left, right, scale = np.broadcast_arrays(left, right, scale)
    assert np.isfinite([left, right, scale]).all(), "not finite"
    broken = left - right > 1e-12 * (np.abs(left) + np.abs(right) + np.abs(scale))
    assert not broken.any(), f"{left[broken][0]} exceeds {right[broken][0]}"


def check_key_inequality(path):
    """Lemma 20: H_t(x_t) − H_{t+1}(x_{t+1}) + ⟨ℓ_t, x_t⟩ ≤ 0."""
    minima = path.objective(path.x)
    assert_at_most(
        minima[:-1] + dot(path.losses, path.x[:-1]),
        minima[1:],
        scale=dot(path.theta, path.x)[1:],
    )


def check_q_bound(path):
    """Lemma 18: Q_t ≤ 2 ln S_t."""
    assert_at_most(path.q, 2 * np.log(path.s))


def check_is_conjugate(psi, x, s, q):
    expected = float(exact.psi(x, s, q))
    np.testing.assert_allclose(psi(x, s, q), expected, rtol=1e-12, atol=0)
