"""The values of `sharp_bound` and `sgd_bound`; their proofs are tested separately."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.theory import exact
from tests.theory.checks import assert_at_most
from vcftrl import theory

ITERATES = ("weighted", "average", "last")
BOUNDS = (theory.sharp_bound, theory.sgd_bound)
SCHEDULES = {
    "one step": np.array([0.7]),
    "polynomial": np.arange(1, 10_001) ** -0.6,
    "constant": np.ones(300),
    "linear": np.linspace(1, 0, 100, endpoint=False),
    "geometric": 0.5 ** np.arange(80),
    "tiny": np.full(20, 1e-12),
}


def final_bounds(a, g, regret, drift):
    """The three formulas at the last step, summed term by term."""
    steps, t = len(a), np.arange(1, len(a))
    tail = a[-1] ** 2 + np.sum(t * a[:-1] ** 2 / (steps * (steps - t)))
    return [
        g * regret / a.sum(),
        g * regret / (steps * a[-1]),
        g / a[-1] * (regret / steps + drift * tail),
    ]


@pytest.mark.parametrize("name", SCHEDULES)
@pytest.mark.parametrize(("d", "scale"), [(10.0, 1.0), (1e-12, 1.0), (1e90, 1e-3)])
def test_sharp_bound_matches_its_formulas(name, d, scale):
    rates = SCHEDULES[name]
    bounds = np.array(
        [
            theory.sharp_bound(rates, d, 2.0, iterate=iterate, initial_scale=scale)
            for iterate in ITERATES
        ]
    )
    for steps in {min(2, len(rates)), len(rates)}:
        a = rates[:steps]
        regret = scale * (1 + exact.capital_psi(d / scale, a @ a))
        drift = scale * (5 / 4 + exact.capital_psi(2 * d / scale, a @ a) / 2)
        expected = final_bounds(a, 2.0, float(regret), float(drift))
        assert_allclose(bounds[:, steps - 1], expected, rtol=1e-11)


@pytest.mark.parametrize("name", SCHEDULES)
def test_sgd_bound_matches_its_formulas(name):
    a = 3 * SCHEDULES[name]
    actual = [theory.sgd_bound(a, 5.0, 2.0, iterate=kind)[-1] for kind in ITERATES]
    assert_allclose(actual, final_bounds(a, 2.0, (25 + a @ a) / 2, 1 / 2), rtol=1e-11)


def test_a_million_steps_keep_early_and_late_bounds_accurate():
    # A constant schedule gives the convolution its widest range of magnitudes.
    rates = np.ones(10**6)
    bound = theory.sgd_bound(rates, 0.0, 1.0, iterate="last")
    for steps in (1, 2, 1000, 10**6):
        expected = final_bounds(rates[:steps], 1.0, steps / 2, 1 / 2)[2]
        assert_allclose(bound[steps - 1], expected, rtol=1e-8)


@pytest.mark.parametrize("bound", BOUNDS)
@pytest.mark.parametrize("distance", [0.0, 3.0])
def test_a_warm_up_from_zero_only_delays_the_weighted_bound(bound, distance):
    delayed = bound([0, 0, 0.1, 0.5, 1, 0], distance, 2.0, iterate="weighted")
    plain = bound([0.1, 0.5, 1], distance, 2.0, iterate="weighted")
    assert_array_equal(delayed, [np.inf, np.inf, *plain, plain[-1]])


@pytest.mark.parametrize("bound", BOUNDS)
@pytest.mark.parametrize("iterate", ["average", "last"])
def test_a_decay_to_zero_gives_no_bound_at_its_zeros(bound, iterate):
    values = bound([1, 0.5, 0, 0], 3.0, 2.0, iterate=iterate)
    assert_allclose(
        values, [*bound([1, 0.5], 3.0, 2.0, iterate=iterate), *[np.inf] * 2]
    )


@pytest.mark.parametrize("alpha", [0.501, 0.55, 0.75, 0.99])
def test_sharp_bounds_imply_theorems_3_and_4(alpha):
    steps = np.arange(1, 2001)
    distance = np.append(0, np.geomspace(1e-9, 1e100, 23))[:, None]
    weighted, average, last = (
        theory.sharp_bound(steps**-alpha, distance, 2.0, iterate=iterate)
        for iterate in ITERATES
    )
    assert_at_most(weighted, average)
    assert_at_most(average, theory.average_iterate_bound(steps, distance, 2.0, alpha))
    assert_at_most(last, theory.last_iterate_bound(steps, distance, 2.0, alpha))
