import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal

from tests.theory.paths import powers_of_ten
from vcftrl import theory


@given(powers_of_ten(0, 4))
def test_the_count_is_the_first_that_reaches_the_target(target):
    def bound(steps):
        return theory.average_iterate_bound(steps, 10.0, 2.0, 0.6)

    steps = theory.steps_needed(bound, target)
    assert steps == int(steps)
    assert bound(steps) <= target
    assert steps == 1 or bound(steps - 1) > target


def test_counts_beyond_every_integer_type_broadcast():
    distance, target = np.array([[1.0], [1e6]]), np.array([1e-3, 1e-9, 1e-30])
    steps = theory.steps_needed(
        lambda steps: theory.last_iterate_bound(steps, distance, 2.0, 0.75), target
    )
    first = theory.last_iterate_bound(1, distance, 2.0, 0.75)
    assert_allclose(steps, (first / target) ** 4, rtol=1e-12)


def test_a_target_out_of_reach_needs_infinitely_many():
    assert_array_equal(theory.steps_needed(lambda t: 1 + 1 / t, [2, 0.5]), [1, np.inf])


def test_values_need_not_fall_steadily():
    values = [[np.inf, 3.0, 1.0, 2.0], [9.0, 8.0, 7.0, 2.0]]
    steps = theory.steps_needed(values, [[3.0], [1.5]])
    assert_array_equal(steps, [[2, 4], [3, np.inf]])


@pytest.mark.parametrize(
    ("bound", "target", "message"),
    [
        ([1.0], 0.0, "target must be positive"),
        (1.0, 1.0, "bound must be a function"),
        ([], 1.0, "bound must be a function"),
        ([np.nan], 1.0, "bound must be non-negative"),
        (lambda steps: np.nan, 1.0, "bound must be non-negative"),
        (np.ones((2, 5)), np.ones(3), r"bound \(2,\), target \(3,\)"),
    ],
)
def test_bad_arguments(bound, target, message):
    with pytest.raises(ValueError, match=message):
        theory.steps_needed(bound, target)
