"""Runs of Algorithm 1, transcribed branch by branch, for lemmas to be checked on."""

from typing import NamedTuple

import numpy as np
from hypothesis import strategies as st
from numpy.linalg import norm

from vcftrl import theory


class Path(NamedTuple):
    """Row i holds the state after i steps and the point x_{i+1} that it gives."""

    losses: np.ndarray  # ℓ_1..ℓ_T, so one row fewer than the rest
    theta: np.ndarray
    s: np.ndarray
    q: np.ndarray
    x: np.ndarray

    def phi(self, u):
        """φ_1(u)..φ_{T+1}(u)."""
        return theory.psi(norm(u, axis=-1), self.s, self.q)

    def objective(self, u):
        """H_1(u)..H_{T+1}(u), where H_t(u) = φ_t(u) − ⟨θ_{t−1}, u⟩."""
        return self.phi(u) - dot(self.theta, u)

    def divergence(self, u):
        return theory.bregman_divergence(u, self.x, self.s, self.q)

    def potential(self):
        return theory.psi_star(norm(self.theta, axis=-1), self.s, self.q)

    def regret(self, u):
        """Σ_{t≤T} ⟨ℓ_t, x_t − u⟩ for T = 0, 1, ..."""
        return np.append(0, np.cumsum(dot(self.losses, self.x[:-1] - u)))


def dot(a, b):
    return np.sum(a * b, axis=-1)


def run(loss, steps, dimension=1, *, misprint=None):
    """Runs from 0 with ℓ_t = loss(t, x_t); `misprint` is "iterate" or "q"."""
    theta, s2, q = np.zeros(dimension), 4.0, 0.0
    losses, rows = [], []
    for t in range(1, steps + 2):
        size = norm(theta)
        if size <= s2:
            numerator = np.full(dimension, size) if misprint == "iterate" else theta
            x = numerator / (2 * s2) * np.exp(size**2 / (4 * s2) - q)
        else:
            x = theta / (2 * size) * np.exp(size / 2 - s2 / 4 - q)
        rows.append((theta, np.sqrt(s2), q, x))
        if t <= steps:
            ell = np.zeros(dimension) + loss(t, x)
            losses.append(ell)
            s2 += ell @ ell
            q += ell @ ell / (np.sqrt(s2) if misprint == "q" else s2)
            theta = theta - ell
    return Path(np.array(losses), *map(np.array, zip(*rows, strict=True)))


STYLES = ("noise", "drift", "reversal", "adversary", "pauses")


def sample_path(seed, style, dimension, size, steps=60):
    """A run with ‖ℓ_t‖ ≤ size, in a style that stresses one part of the proofs."""
    rng = np.random.default_rng(seed)
    heading = rng.normal(size=dimension)
    heading /= norm(heading)

    def loss(t, x):
        noise = rng.normal(size=dimension)
        ell = {
            "noise": noise,
            "drift": heading + noise / 10,
            "reversal": (heading if t < steps / 2 else -heading) + noise / 10,
            # Lets the iterate grow, then pushes straight back at it.
            "adversary": 1e3 * x if t % 20 > 15 else heading,
            "pauses": (heading + noise) * rng.integers(2),
        }[style]
        return size * ell / max(norm(ell), 1)

    return run(loss, steps, dimension)


def powers_of_ten(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


seeds = st.integers(0, 2**32 - 1)
paths = st.builds(
    sample_path,
    seeds,
    st.sampled_from(STYLES),
    st.integers(1, 4),
    st.sampled_from([0.5, 1.0, 0.3, 0.8, 0.01]),
)


@st.composite
def paths_with_a_point(draw):
    """A path and a comparator: anywhere, or on the line through an iterate."""
    path = draw(paths)
    rng = np.random.default_rng(draw(seeds))
    if draw(st.booleans()):
        return path, rng.choice(path.x) * rng.choice([-1, 0, 0.4, 0.999, 1, 3])
    return path, rng.normal(size=path.x.shape[1]) * draw(powers_of_ten(-6, 6))
