"""The paper's bounds on the algorithm's state and iterates."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from vcftrl.theory._arguments import (
    NON_NEGATIVE,
    Domain,
    Floats,
    check_choice,
    checked,
)

_SUMMABLE = Domain("above 1/2 and finite", lambda v: (v > 0.5) & (v < np.inf))
_REACHABLE_S = Domain(
    "at least 2 (its initial value) and finite", lambda v: (v >= 2) & (v < np.inf)
)


class RegularizerBounds(NamedTuple):
    r"""Upper bounds that hold at every step of every run.

    Attributes:
        s: On $S_t$, not $S_t^2$.
        q: On $Q_t$.
        phi: On the regularizer $\phi_t$ at the given distance from the start.
    """

    s: Floats
    q: Floats
    phi: Floats


def regularizer_bounds(
    distance: ArrayLike,
    alpha: ArrayLike,
    *,
    schedule: Literal["polynomial", "adaptive"] = "polynomial",
) -> RegularizerBounds:
    r"""Lemmas 9 and 26: how large $S_t$, $Q_t$ and $\phi_t$ can become.

    $S^2$ is $5 + 1/(2\alpha - 1)$ for the polynomial schedule and one less for the
    adaptive one. Then $Q_t \le 2\ln S$ and
    $\phi_t \le SD\,[2\ln(1 + 2D) + 9S]$. Lemma 26 states only $S$; the other two
    follow from it as they do in Lemma 9.

    Args:
        distance: $D \ge 0$, the distance from the start at which $\phi_t$ is taken.
        alpha: The schedule's exponent, above 1/2.
        schedule: "polynomial" (Lemma 9) or "adaptive" (Lemma 26).

    Returns:
        The three bounds, each in the arguments' common shape.

    Examples:
        >>> print(f"{regularizer_bounds(10.0, 0.625).s:.1f}")
        3.0

    References:
        Orabona and Pál (2021), Lemmas 9, 18 and 26.
    """
    check_choice("schedule", schedule, ("polynomial", "adaptive"))
    distance, alpha = np.broadcast_arrays(
        *checked(distance=(distance, NON_NEGATIVE), alpha=(alpha, _SUMMABLE))
    )
    s = np.sqrt((5 if schedule == "polynomial" else 4) + 1 / (2 * alpha - 1))
    with np.errstate(over="ignore"):
        phi = s * distance * (2 * np.log1p(2 * distance) + 9 * s)
    return RegularizerBounds(s=s, q=2 * np.log(s), phi=phi)


def iterate_norm_bound(
    divergence: ArrayLike, distance: ArrayLike, s: ArrayLike
) -> Floats:
    r"""Lemma 25: how far from the start an iterate can be.

    $$\|x_t - x_0\| \le \max\{D + \sqrt{(S + 2)B},\ 2D,\ 4(S + 2)B\}$$

    Args:
        divergence: $B \ge 0$, the `bregman_divergence` from $x^* - x_0$ (first
            argument) to $x_t - x_0$, or an upper bound on it.
        distance: $D = \|x^* - x_0\|$.
        s: $S_{t-1} \ge 2$, or an upper bound on it.

    Returns:
        The bound, which holds on every path and for any point $x^*$.

    Examples:
        >>> print(iterate_norm_bound(1.0, 3.0, 2.0))
        16.0

    References:
        Orabona and Pál (2021), Lemma 25.
    """
    divergence, distance, s = checked(
        divergence=(divergence, NON_NEGATIVE),
        distance=(distance, NON_NEGATIVE),
        s=(s, _REACHABLE_S),
    )
    with np.errstate(over="ignore"):
        scaled = (s + 2) * divergence
        return np.maximum(distance + np.maximum(np.sqrt(scaled), distance), 4 * scaled)
