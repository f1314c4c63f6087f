"""The steps of docs/sharp-bounds.md, under the numbers they have there.

Expectations are exact: every sequence of outcomes of a two-valued noise is run.
"""

import itertools
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import norm
from numpy.testing import assert_allclose

from tests.theory.checks import assert_at_most
from tests.theory.paths import dot, paths, paths_with_a_point, powers_of_ten, run, seeds
from vcftrl import theory

STEPS, NOISY_STEPS = 96, 6
COUNTS = np.arange(1, STEPS + 1)
FALLING = (COUNTS**-0.55, COUNTS**-1.0, np.ones(STEPS), 1 - (COUNTS - 1) / STEPS)
WARM_UP = np.minimum((COUNTS - 1) / 10, 3 / np.sqrt(COUNTS)).clip(max=1)


def capital_psi(distance, gamma):
    return theory.psi(distance, np.sqrt(4 + gamma), np.log1p(gamma / 4))


class Problem(NamedTuple):
    """F(x) = (1 − noise) G · pseudo-Huber(⟨tilt, x − x*⟩), one block a coordinate."""

    minimizer: np.ndarray
    noise: float
    grad_bound: float
    scale: float
    seed: int

    @property
    def tilt(self):
        return np.array([1.0, -0.7])[: len(self.minimizer)]

    @property
    def block_bounds(self):
        return self.grad_bound * np.abs(self.tilt)

    def gap(self, x):
        residual = dot(self.tilt, x - self.minimizer)
        huber = residual**2 / (np.hypot(0.1, residual) + 0.1)
        return (1 - self.noise) * self.grad_bound * huber

    def outcomes(self, rates, sgd=False):
        """x_t and θ_{t−1}, S_{t−1}, Q_{t−1}, each by outcome, step and coordinate."""
        # Each of a few coins decides the noise at one step; the rest have none.
        coins = np.zeros((2**NOISY_STEPS, STEPS))
        noisy = np.random.default_rng(self.seed).choice(24, NOISY_STEPS, replace=False)
        coins[:, noisy] = list(itertools.product([-1, 1], repeat=NOISY_STEPS))
        theta = np.zeros((len(coins), len(self.minimizer)))
        s2, q, rows = theta + 4, theta, []
        for rate, coin in zip(rates, coins.T, strict=True):
            beta = theta / (2 * np.maximum(s2, np.abs(theta)))
            x = self.scale * beta * np.exp(theta * beta - beta**2 * s2 - q)
            rows.append((theta if sgd else x, theta, np.sqrt(s2), q))
            residual = dot(self.tilt, rows[-1][0] - self.minimizer)
            slope = (1 - self.noise) * residual / np.hypot(0.1, residual)
            ell = rate * np.outer(slope + self.noise * coin, np.sign(self.tilt))
            theta, s2 = theta - ell, s2 + ell**2
            q = q + ell**2 / s2
        return np.moveaxis(np.array(rows), 0, 2)

    def expected_gap(self, x, rates, iterate):
        if iterate != "last":
            weights = (rates if iterate == "weighted" else np.ones(STEPS))[:, None]
            total = np.cumsum(weights, axis=0)
            x = np.cumsum(weights * x, axis=1) / np.where(total > 0, total, 1)
        return self.gap(x).mean(axis=0)


def problems(blocks=1, scale_decades=0):
    return st.builds(
        Problem,
        st.tuples(*[powers_of_ten(-2, 3)] * blocks).map(np.array),
        st.sampled_from([0.0, 0.1, 0.5, 0.9]),
        powers_of_ten(-2, 2),
        powers_of_ten(-scale_decades, scale_decades),
        seeds,
    )


falling = st.sampled_from(FALLING)
any_schedule = st.sampled_from([WARM_UP, *FALLING])
fewer = settings(max_examples=20)


@given(paths)
def test_1_certificate(path):
    assert_at_most(path.potential(), 1 - path.regret(0), scale=path.potential().max())


@given(paths)
def test_1_certificate_survives_replacing_q_by_its_bound(path):
    size, q = norm(path.theta, axis=-1), np.log(path.s**2 / 4)
    x = path.x * np.exp(path.q - q)[:, None]
    potential = theory.psi_star(size, path.s, q)
    assert_at_most(potential, 1 - path._replace(x=x).regret(0), scale=potential.max())


@given(paths_with_a_point(), st.floats(0, 2))
def test_2_regularizer_is_below_capital_psi(case, spare):
    path, u = case
    gamma = np.append(0, np.cumsum(dot(path.losses, path.losses))) + spare
    assert_at_most(path.q, np.log1p(gamma / 4))
    assert_at_most(path.phi(u), capital_psi(norm(u), gamma), scale=1)


@given(paths_with_a_point())
def test_3_regret_on_every_path(case):
    path, u = case
    assert_at_most(path.regret(u), 1 + path.phi(u), scale=path.potential().max())


@fewer
@given(problems(), any_schedule)
def test_3_weighted_sum_of_expected_gaps(problem, rates):
    gaps = problem.gap(problem.outcomes(rates)[0]).mean(axis=0) / problem.grad_bound
    bound = 1 + capital_psi(problem.minimizer, np.cumsum(rates**2))
    assert_at_most(np.cumsum(rates * gaps), bound)


@given(powers_of_ten(-3, 6), st.floats(4, 60), st.floats(0.01, 4))
def test_4_partial_derivatives_of_psi(x, s2, q):
    theta = theory.psi_derivative(x, np.sqrt(s2), q)
    w, beta = theory.psi_star(theta, np.sqrt(s2), q), theta / (2 * max(s2, theta))
    step = np.array([-1e-6, 1e-6])
    in_s2 = np.diff(theory.psi(x, np.sqrt(s2 + step), q)) / 2e-6
    in_q = np.diff(theory.psi(x, np.sqrt(s2), q + step)) / 2e-6
    assert_allclose(x, beta * w, rtol=1e-12)
    assert_allclose(in_s2, beta**2 * w, rtol=1e-5, atol=1e-9)
    assert_allclose(in_q, w, rtol=1e-5)


@given(powers_of_ten(np.log10(2), 1.5), st.floats(0, 4))
def test_4_excess_rate_is_at_most_a_quarter(s, q):
    theta = np.linspace(0, 1.5 * s**2, 1001)  # both branches, and ψ* still finite
    w, beta = theory.psi_star(theta, s, q), np.minimum(theta / s**2, 1) / 2
    assert_at_most(w * (1 / s**2 - beta * (1 - beta)), 1 / s**2)


@given(paths_with_a_point())
def test_4_growth_of_the_regularizer(case):
    path, u = case
    phi = path.phi(u)
    allowed = (norm(u) + 1 / 4) * dot(path.losses, path.losses)
    assert_at_most(np.diff(phi), allowed, scale=phi[1:])


def test_4_quarter_cannot_be_lowered():
    path = run(lambda t, x: 0.01, 1)
    assert_allclose(np.diff(path.phi(np.zeros(1))) / 0.01**2, 1 / 4, rtol=1e-4)


@given(paths_with_a_point())
def test_5_pathwise_ingredients(case):
    path, u = case
    potential = path.potential()
    assert_at_most(dot(path.theta, 2 * u), potential + path.phi(2 * u), scale=potential)
    assert_at_most(norm(path.x, axis=-1), potential / 2)


@fewer
@given(problems(), any_schedule)
def test_5_expected_distance_from_the_start(problem, rates):
    x, theta, s, q = problem.outcomes(rates)[..., 0]
    potential = theory.psi_star(theta, s, q)
    assert_at_most((potential - theta * problem.minimizer).mean(axis=0), 1)
    gamma = np.append(0, np.cumsum(rates**2)[:-1])
    bound = 1 + capital_psi(2 * problem.minimizer, gamma) / 2
    assert_at_most(np.abs(x).mean(axis=0), bound)


@pytest.mark.parametrize("sgd", [False, True])
@fewer
@given(problems(), any_schedule, st.integers(0, STEPS - 1))
def test_6_gaps_drift_slowly(sgd, problem, rates, start):
    gaps = problem.gap(problem.outcomes(rates, sgd)[0]).mean(axis=0)
    drift = np.cumsum((rates * (gaps - gaps[start]))[start:]) / problem.grad_bound
    gamma = np.cumsum(rates**2)[start:]
    k = 1 / 2 if sgd else 5 / 4 + capital_psi(2 * problem.minimizer, gamma) / 2
    assert_at_most(drift, k * np.cumsum(rates[start:] ** 2))


@given(seeds, st.integers(1, 40))
def test_7_exchanging_the_sums(seed, steps):
    squares, t = np.random.default_rng(seed).random(steps), np.arange(1, steps)
    nested = sum(squares[-k - 1 :].sum() / (k * (k + 1)) for k in range(1, steps))
    single = np.sum(t * squares[:-1] / (steps * (steps - t)))
    assert_allclose(nested, squares[-1] * (1 - 1 / steps) + single, rtol=1e-12)


@pytest.mark.parametrize("blocks", [1, 2])
@fewer
@given(st.data(), any_schedule)
def test_expected_gaps_are_below_the_bounds_summed_over_blocks(blocks, data, rates):
    problem = data.draw(problems(blocks, scale_decades=2))
    x = problem.outcomes(rates)[0]
    for iterate in (
        ["weighted"] if rates is WARM_UP else ["weighted", "average", "last"]
    ):
        bound = theory.sharp_bound(
            rates,
            problem.minimizer[:, None],
            problem.block_bounds[:, None],
            iterate=iterate,
            initial_scale=problem.scale,
        )
        assert np.all(problem.expected_gap(x, rates, iterate) <= bound.sum(axis=0))


@fewer
@given(problems(), falling)
def test_expected_gaps_of_sgd_are_below_its_bounds(problem, rates):
    x = problem.outcomes(rates, sgd=True)[0]
    for iterate in ("weighted", "average", "last"):
        bound = theory.sgd_bound(
            rates, problem.minimizer, problem.grad_bound, iterate=iterate
        )
        assert_at_most(problem.expected_gap(x, rates, iterate), bound)


@given(st.floats(0.501, 1), powers_of_ten(-2, 3), seeds)
def test_adaptive_schedule_on_every_path(alpha, distance, seed):
    rng, squares, rates = np.random.default_rng(seed), [], []

    def loss(t, x):
        # A subgradient of |x − D| times a random weight, so some rates fall slowly.
        gradient = np.sign(x[0] - distance) * rng.choice([0.1, 1.0])
        rates.append((2 + sum(squares)) ** -alpha)
        squares.append(gradient**2)
        return rates[-1] * gradient

    path, gamma = run(loss, STEPS), 1 / (2 * alpha - 1)
    assert_at_most((COUNTS + 1) ** -alpha, rates)
    assert_at_most(path.s**2, 4 + gamma)
    assert_at_most(path.regret(distance), 1 + capital_psi(distance, gamma))


def test_the_weighted_bound_is_nearly_attained():
    """Huber's function with its minimizer 1e6 away, just before the iterate arrives."""
    distance, rates = 1e6, np.arange(1, 1001) ** -0.6
    path = run(lambda t, x: rates[t - 1] * np.clip(x - distance, -1, 1), len(rates))
    offset = np.abs(np.cumsum(rates * path.x[:-1, 0]) / np.cumsum(rates) - distance)
    gap = np.where(offset > 1, offset - 1 / 2, offset**2 / 2)
    ratio = gap / theory.sharp_bound(rates, distance, 1.0, iterate="weighted")
    assert 0.99 < ratio.max() <= 1
