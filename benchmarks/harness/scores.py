"""Summarizes ratios over workloads. Lower is better."""

from collections.abc import Mapping

import numpy as np

# A larger ratio, or a score that is not finite, enters a mean as this.
WORST_RATIO = 100


def mean_and_worst(ratios: Mapping[str, float]) -> tuple[float, float, str]:
    """The geometric mean, the largest ratio, and the name of its workload."""
    capped = {name: np.fmin(ratio, WORST_RATIO) for name, ratio in ratios.items()}
    worst = max(capped, key=capped.get)
    return float(np.exp(np.log([*capped.values()]).mean())), capped[worst], worst
