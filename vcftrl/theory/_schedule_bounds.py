"""Bounds for any deterministic schedule: this algorithm's, and SGD's beside it.

Both follow from two facts about a method, with gaps in units of G:
Σ_{t≤T} a_t E[F(x_t) − F*] ≤ R_T, and Σ_{A≤t≤T} a_t E[F(x_t) − F(x_A)] ≤ K Σ a_t².
Only the regret R_T and the drift K differ.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from vcftrl.theory._arguments import (
    NON_NEGATIVE,
    POSITIVE,
    Domain,
    Floats,
    check_choice,
    checked,
)
from vcftrl.theory._psi import regret_bound

Iterate = Literal["average", "weighted", "last"]

_UNIT_INTERVAL = Domain("in [0, 1]", lambda v: (v >= 0) & (v <= 1))
_COUNT = Domain(
    "a whole number of at least 0",
    lambda v: NON_NEGATIVE.contains(v) & (v == np.floor(v)),
)


def sharp_bound(
    rates: ArrayLike,
    distance: ArrayLike,
    grad_bound: ArrayLike,
    *,
    iterate: Iterate,
    initial_scale: ArrayLike = 1.0,
) -> Floats:
    r"""This project's bound on the expected gap after each of $1, \dots, T$ steps.

    It holds for a convex differentiable $F$, unbiased gradients of norm at most $G$
    and a schedule fixed in advance. With $\Gamma = \sum_{t \le T} a_t^2$,
    $\Psi(D) = \psi(D, \sqrt{4 + \Gamma}, \ln(1 + \Gamma/4))$,
    $R = \varepsilon(1 + \Psi(D/\varepsilon))$ and
    $K = \varepsilon(5/4 + \Psi(2D/\varepsilon)/2)$:

    - "weighted", the $a_t$-weighted mean of $x_1, \dots, x_T$: $GR / \sum a_t$.
      Some problems nearly attain it.
    - "average", their uniform mean: $GR / (T a_T)$.
    - "last", $x_T$:
      $\frac{G}{a_T}\big[\frac{R}{T} + K\big(a_T^2 + \sum_{t<T}
      \frac{t a_t^2}{T(T - t)}\big)\big]$.

    These are not in the paper. An AI model derived them from its proofs, and they are
    tested numerically but not peer reviewed.

    Args:
        rates: $a_1, \dots, a_T$ in $[0, 1]$ along the last axis. They must not
            increase unless `iterate` is "weighted".
        distance: $D = \|x^* - x_0\|$. It broadcasts against `rates`, so pass several
            as a column, `distances[:, None]`.
        grad_bound: $G > 0$.
        iterate: "average", "weighted" or "last".
        initial_scale: $\varepsilon > 0$.

    Returns:
        One bound for each step count, along the last axis. It is `inf` where the
        formula divides by zero: before the first positive rate for "weighted", and
        at a zero rate for the others.

    Examples:
        >>> rates = np.arange(1, 10_001) ** -0.6
        >>> print(f"{sharp_bound(rates, 10.0, 2.0, iterate='weighted')[-1]:.3f}")
        2.064

    References:
        The page "Sharper bounds" of the documentation has the derivations.
    """
    rates, distance, grad_bound, scale = checked(
        rates=(rates, _UNIT_INTERVAL),
        distance=(distance, NON_NEGATIVE),
        grad_bound=(grad_bound, POSITIVE),
        initial_scale=(initial_scale, POSITIVE),
    )
    return _gap_bound(
        rates,
        grad_bound,
        iterate,
        regret=lambda gamma: scale * regret_bound(distance / scale, gamma),
        drift=lambda gamma: (
            scale * (3 / 4 + regret_bound(2 * distance / scale, gamma) / 2)
        ),
    )


def bounded_set_bound(
    rates: ArrayLike,
    distance: ArrayLike,
    grad_bound: ArrayLike,
    *,
    diameter: ArrayLike,
    first_grad_norm: ArrayLike,
    outliers: ArrayLike = 0,
    initial_scale: ArrayLike = 1.0,
) -> Floats:
    r"""This project's bound for an optimizer that is not told $G$, on a bounded set.

    It is for `vcftrl.constrained` around `vcftrl.vcftrl(None, outliers=…)` with one
    block, under the assumptions of `sharp_bound` and with its $R$. For $k$ =
    `outliers` + 1, the expected gap of the $a_t$-weighted mean after each of
    $1, \dots, T$ steps is at most

    $$G\,\frac{R + k\Delta\,(G/m - 1)}{\sum a_t}.$$

    It is not in the paper. An AI model derived it, and it is not peer reviewed.

    Args:
        rates: $a_1, \dots, a_T$ in $[0, 1]$ along the last axis.
        distance: $D = \|x^* - x_0\|$, for a start inside the set.
        grad_bound: $G$, a true bound on the gradients' norms in the set.
        diameter: $\Delta \ge D$, the largest distance between two points of the set.
        first_grad_norm: $m \in (0, G]$. On every run, the first $k$ gradients that
            the inner optimizer is shown must be at least this long.
        outliers: The number that `vcftrl.vcftrl` is given. Its default has no such
            bound.
        initial_scale: $\varepsilon > 0$.

    Returns:
        One bound for each step count, along the last axis; `inf` before the first
        positive rate.

    Examples:
        >>> rates = np.arange(1, 10_001) ** -0.6
        >>> bound = bounded_set_bound(rates, 10, 2, diameter=20, first_grad_norm=1)
        >>> print(f"{bound[-1]:.3f}")
        2.474

    References:
        The page "Constraints and an unknown G" of the documentation has the proof.
    """
    rates, distance, grad_bound, diameter, floor, outliers, scale = checked(
        rates=(rates, _UNIT_INTERVAL),
        distance=(distance, NON_NEGATIVE),
        grad_bound=(grad_bound, POSITIVE),
        diameter=(diameter, NON_NEGATIVE),
        first_grad_norm=(first_grad_norm, POSITIVE),
        outliers=(outliers, _COUNT),
        initial_scale=(initial_scale, POSITIVE),
    )
    _check_at_most("first_grad_norm", floor, "grad_bound", grad_bound)
    _check_at_most("distance", distance, "diameter", diameter)

    def regret(gamma: Floats) -> Floats:
        clipping = (outliers + 1) * diameter * (grad_bound - floor) / floor
        return scale * regret_bound(distance / scale, gamma) + clipping

    return _gap_bound(rates, grad_bound, "weighted", regret, drift=np.zeros_like)


def sgd_bound(
    rates: ArrayLike, distance: ArrayLike, grad_bound: ArrayLike, *, iterate: Iterate
) -> Floats:
    r"""The textbook bound for SGD, $x_{t+1} = x_t - a_t g_t / G$ from $x_1 = x_0$.

    The assumptions and the three formulas are those of `sharp_bound`, with
    $R = (D^2 + \sum a_t^2)/2$, quadratic in the distance, and $K = 1/2$.

    Args:
        rates: $a_1, \dots, a_T \ge 0$ along the last axis; SGD allows them above 1.
            They must not increase unless `iterate` is "weighted".
        distance: $D = \|x^* - x_0\|$. It broadcasts against `rates`, so pass several
            as a column, `distances[:, None]`.
        grad_bound: $G > 0$.
        iterate: "average", "weighted" or "last".

    Returns:
        One bound on the expected gap for each step count, along the last axis; `inf`
        where the formula divides by zero.

    Examples:
        >>> sgd_bound([1.0, 1.0, 1.0, 1.0], 2.0, 1.0, iterate="average").round(3)
        array([2.5  , 1.5  , 1.167, 1.   ])

    References:
        The page "Sharper bounds" of the documentation has the derivation. The last
        iterate uses Lemma 10 of Orabona and Pál (2021).
    """
    rates, distance, grad_bound = checked(
        rates=(rates, NON_NEGATIVE),
        distance=(distance, NON_NEGATIVE),
        grad_bound=(grad_bound, POSITIVE),
    )
    return _gap_bound(
        rates,
        grad_bound,
        iterate,
        regret=lambda gamma: (distance**2 + gamma) / 2,
        drift=lambda gamma: np.full_like(gamma, 1 / 2),
    )


def _gap_bound(
    rates: Floats,
    grad_bound: Floats,
    iterate: Iterate,
    regret: Callable[[Floats], Floats],
    drift: Callable[[Floats], Floats],
) -> Floats:
    """The bound for one iterate, from R and K as functions of Σ a_t²."""
    _check_schedule(rates, iterate)
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        gamma = np.cumsum(rates**2, axis=-1)
        total = regret(gamma)
        if iterate == "weighted":
            weight = np.cumsum(rates, axis=-1)
        else:
            weight = np.arange(1, rates.shape[-1] + 1) * rates
        if iterate == "last":
            total = total + drift(gamma) * _tail_sums(rates)
        return np.where(weight > 0, grad_bound * (total / weight), np.inf)


def _tail_sums(rates: Floats) -> Floats:
    """T a_T² + Σ_{t<T} t a_t² / (T − t) for every T, as one convolution."""
    count = rates.shape[-1]
    signal = np.arange(1, count + 1) * rates**2
    kernel = 1 / np.maximum(np.arange(count), 1)
    length = fft.next_fast_len(2 * count - 1, real=True)
    spectrum = fft.rfft(signal, length) * fft.rfft(kernel, length)
    return fft.irfft(spectrum, length)[..., :count]


def _check_schedule(rates: Floats, iterate: Iterate) -> None:
    check_choice("iterate", iterate, get_args(Iterate))
    if rates.ndim == 0 or rates.shape[-1] == 0:
        raise ValueError(
            f"rates must hold a_1..a_T along its last axis, got shape {rates.shape}. "
            "For a constant schedule pass np.full(steps, rate)."
        )
    if iterate == "weighted":
        return
    rises = np.argwhere(np.diff(rates, axis=-1) > 0)
    if rises.size:
        *row, index = rises[0]
        before, after = rates[(*row, slice(index, index + 2))]
        raise ValueError(
            f"rates must not increase for iterate={iterate!r}, but step {index + 2} "
            f"rises from {before} to {after}. iterate='weighted' allows a warm-up."
        )


def _check_at_most(name: str, value: Floats, limit_name: str, limit: Floats) -> None:
    value, limit = np.broadcast_arrays(value, limit)
    # A minimizer at the far end of the set may be beyond it by float32's rounding.
    above = value > limit * (1 + 1e-6)
    if above.any():
        raise ValueError(
            f"{name} must be at most {limit_name}, got {value[above][0]} > "
            f"{limit[above][0]}."
        )
