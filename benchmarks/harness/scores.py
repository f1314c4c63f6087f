"""Summarizes ratios over workloads. Lower is better."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

# A larger ratio, or a score that is not finite, enters a mean as this.
WORST_RATIO = 100
# The share by which two timings of one run may differ.
TIMING_NOISE = 0.2


class Summary(NamedTuple):
    """The median, the geometric mean, the largest ratio, and its workload's name."""

    median: float
    mean: float
    worst: float
    where: str


def summary(ratios: Mapping[str, float]) -> Summary:
    """Takes the ratios by their workloads' names."""
    capped = {
        name: float(np.fmin(ratio, WORST_RATIO)) for name, ratio in ratios.items()
    }
    logs, where = np.log([*capped.values()]), max(capped, key=capped.get)
    return Summary(
        *map(float, np.exp([np.median(logs), logs.mean()])), capped[where], where
    )


def is_faster(share_of_seconds: float) -> bool:
    """Whether this share of a rival's seconds is a win that noise cannot explain."""
    return share_of_seconds < 1 - TIMING_NOISE
