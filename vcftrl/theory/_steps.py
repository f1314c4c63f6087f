"""The number of steps after which a bound reaches a target."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from vcftrl.theory._arguments import (
    POSITIVE,
    Domain,
    Floats,
    check_broadcast,
    in_domain,
)

_MOST_STEPS = 1e300
_BOUND_VALUE = Domain("non-negative", lambda v: v >= 0)


def steps_needed(
    bound: Callable[[Floats], ArrayLike] | ArrayLike, target: ArrayLike
) -> Floats:
    """The fewest steps at which a bound is at or below a target.

    Args:
        bound: Either the values for steps 1..T along the last axis, as `sharp_bound`
            and `sgd_bound` return them, or a non-increasing function of the step
            count, such as `lambda steps: average_iterate_bound(steps, 10, 2, 0.6)`.
            A function is called with float64 arrays of counts up to 1e300.
        target: The positive value to reach. For `adaptive_bound` that is
            `gap ** (1 - alpha)`. It broadcasts against one step's values.

    Returns:
        Whole numbers in float64, since they can exceed every integer type; `inf`
        where the target is not reached within the values given, or by step 1e300.

    Examples:
        >>> steps_needed(lambda steps: 10 / np.sqrt(steps), [1.0, 0.5])
        array([100., 400.])
        >>> steps_needed([3.0, 2.0, 1.0], [2.5, 0.5])
        array([ 2., inf])
    """
    target = in_domain("target", target, POSITIVE)
    if callable(bound):
        return _bisect(bound, target)[()]
    values = in_domain("bound", bound, _BOUND_VALUE)
    if values.ndim == 0 or values.shape[-1] == 0:
        raise ValueError(
            "bound must be a function of the step count or hold a value for each "
            f"step along its last axis, got shape {values.shape}."
        )
    check_broadcast(bound=values.shape[:-1], target=target.shape)
    reached = values <= target[..., None]
    return np.where(reached.any(axis=-1), reached.argmax(axis=-1) + 1.0, np.inf)[()]


def _bisect(bound: Callable[[Floats], ArrayLike], target: Floats) -> Floats:
    def reached(steps: Floats) -> np.ndarray:
        values = in_domain("bound", bound(steps), _BOUND_VALUE)
        check_broadcast(bound=values.shape, target=target.shape)
        return np.asarray(values <= target)

    # Positive floats are ordered as their bit patterns are, so halving the range of
    # patterns finds the exact count, of any size, in 62 rounds.
    at_once = reached(np.ones(()))
    low = np.ones(at_once.shape).view(np.int64)
    high = np.where(at_once, 1.0, _MOST_STEPS).view(np.int64)
    while np.any(high - low > 1):
        middle = np.asarray(low + (high - low) // 2)
        enough = reached(np.floor(middle.view(np.float64)))
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    steps = np.floor(high.view(np.float64))
    return np.where(reached(steps), steps, np.inf)
