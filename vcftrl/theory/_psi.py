"""The one-dimensional regularizer ψ, its conjugate ψ* and their derivatives."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import wrightomega

from vcftrl.theory._arguments import (
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    Floats,
    check_choice,
    checked,
)


def psi_star(theta: ArrayLike, s: ArrayLike, q: ArrayLike) -> Floats:
    r"""The potential $\psi^*$, whose gradient is the algorithm's iterate.

    $$\psi^*(\theta, S, Q) = \exp\Big(\max_{|\beta| \le 1/2}
    \theta\beta - \beta^2 S^2 - Q\Big)$$

    Args:
        theta: Any real number; for a vector, pass its norm.
        s: $S > 0$, not $S^2$.
        q: $Q \ge 0$.

    Returns:
        The value, or `inf` where it exceeds float64.

    Examples:
        >>> print(f"{psi_star(4.0, 2.0, 0.0):.6f}")
        2.718282

    References:
        Orabona and Pál (2021), Section 6.
    """
    theta, s, q = checked(theta=(theta, FINITE), s=(s, POSITIVE), q=(q, NON_NEGATIVE))
    with np.errstate(over="ignore", under="ignore"):
        return np.exp(_best_beta(np.abs(theta), s)[1] - q)


def psi_star_derivative(
    theta: ArrayLike, s: ArrayLike, q: ArrayLike, *, order: int = 1
) -> Floats:
    r"""A derivative of $\psi^*$ in $\theta$.

    The first is $\beta\psi^*$, with $\beta = \theta / (2\max(S^2, |\theta|))$. The
    second jumps at $|\theta| = S^2$, where the inner value is returned.

    Args:
        theta: Any real number.
        s: $S > 0$, not $S^2$.
        q: $Q \ge 0$.
        order: 1 or 2.

    Returns:
        The derivative, or an infinity where it exceeds float64.

    Examples:
        >>> print(f"{psi_star_derivative(-4.0, 2.0, 0.0):.6f}")
        -1.359141

    References:
        Orabona and Pál (2021), proof of Lemma 16, item 1.
    """
    check_choice("order", order, (1, 2))
    theta, s, q = checked(theta=(theta, FINITE), s=(s, POSITIVE), q=(q, NON_NEGATIVE))
    size = np.abs(theta)
    with np.errstate(over="ignore", under="ignore", divide="ignore"):
        beta, growth = _best_beta(size, s)
        factor = beta if order == 1 else beta**2 + np.where(size <= s**2, 0.5 / s**2, 0)
        # The product can fit in float64 when ψ* alone does not.
        magnitude = np.exp(np.log(factor) + growth - q)
    return np.copysign(magnitude, theta) if order == 1 else magnitude


def psi(x: ArrayLike, s: ArrayLike, q: ArrayLike) -> Floats:
    r"""The linearithmic regularizer $\psi$, the Fenchel conjugate of $\psi^*$.

    With $W$ the Lambert function at $2e^{2Q}S^2x^2$, it is
    $\sqrt{2}S|x|(W - 1)/\sqrt{W}$ up to $|x| = \frac12 e^{S^2/4 - Q}$, and
    $|x|(2\ln 2|x| + S^2/2 + 2Q - 2)$ beyond. The paper prints $Q$ for that $2Q$.

    Args:
        x: Any real number; for a vector, pass its norm.
        s: $S > 0$, not $S^2$.
        q: $Q \ge 0$.

    Returns:
        The value, which is $-e^{-Q}$ at 0.

    Examples:
        >>> psi([0.0, 10.0], 2.0, 1.0).round(4)
        array([-0.3679, 79.9146])

    References:
        Orabona and Pál (2021), Lemma 16, item 8.
    """
    x, s, q = checked(x=(x, FINITE), s=(s, POSITIVE), q=(q, NON_NEGATIVE))
    return tangent(np.abs(x), s, q).value


def psi_derivative(
    x: ArrayLike, s: ArrayLike, q: ArrayLike, *, order: int = 1
) -> Floats:
    r"""A derivative of $\psi$ in $x$.

    The first is the inverse function of the first derivative of $\psi^*$. The
    second jumps at $|x| = \frac12 e^{S^2/4 - Q}$, between the branches of $\psi$.

    Args:
        x: Any real number.
        s: $S > 0$, not $S^2$.
        q: $Q \ge 0$.
        order: 1 or 2.

    Returns:
        The derivative.

    Examples:
        >>> print(f"{psi_derivative(psi_star_derivative(3.0, 2.0, 0.5), 2.0, 0.5):.6f}")
        3.000000

    References:
        Orabona and Pál (2021), proof of Lemma 16, items 2 and 7.
    """
    check_choice("order", order, (1, 2))
    x, s, q = checked(x=(x, FINITE), s=(s, POSITIVE), q=(q, NON_NEGATIVE))
    at_x = tangent(np.abs(x), s, q)
    return np.copysign(at_x.slope, x) if order == 1 else at_x.curvature


class Tangent(NamedTuple):
    """ψ to second order at one point."""

    value: Floats
    rise: Floats  # ψ(x) − ψ(0), accurate where the subtraction would cancel
    slope: Floats
    curvature: Floats


def tangent(x: Floats, s: Floats, q: Floats) -> Tangent:
    """Evaluates ψ(x) = xθ − ψ*(θ) at the θ that maximizes it, for x ≥ 0."""
    # Each np.where also evaluates the branch it discards, outside that one's range.
    with np.errstate(all="ignore"):
        log_2x = np.log(2) + np.log(x)
        outer = log_2x + q > s**2 / 4

        # Wright's omega is W(exp(·)), so W's argument is never formed.
        log_argument = 2 * (log_2x + q + np.log(s)) - np.log(2)
        w = wrightomega(log_argument)
        # W underflows long before √W does; ln W = log_argument − W avoids it.
        small = w < 1
        root_w = np.where(small, np.exp((log_argument - w) / 2), np.sqrt(w))
        inner_potential = np.where(
            small, np.exp(w / 2 - q), np.sqrt(2) * s * x / root_w
        )

        slope = np.where(outer, 2 * (log_2x + q) + s**2 / 2, np.sqrt(2) * s * root_w)
        potential = np.where(outer, 2 * x, inner_potential)
        growth = np.where(outer, log_2x + q, w / 2)  # ln(ψ*(θ) / ψ*(0))
        curvature = np.where(outer, 2 / x, 2 * s**2 / (inner_potential * (1 + w)))
        product = x * slope
        overflowed = np.isinf(product)
        return Tangent(
            value=np.where(overflowed, np.inf, product - potential)[()],
            rise=np.where(overflowed, np.inf, product + potential * np.expm1(-growth)),
            slope=slope,
            curvature=curvature[()],
        )


def regret_bound(distance: Floats, squared_rates: Floats) -> Floats:
    """1 + Ψ(D, Γ): the most 1 + φ can be at distance D while Σ‖ℓ‖² ≤ Γ."""
    q = np.log1p(squared_rates / 4)
    return tangent(distance, np.sqrt(4 + squared_rates), q).rise - np.expm1(-q)


def _best_beta(size: Floats, s: Floats) -> tuple[Floats, Floats]:
    """The β in [0, ½] that maximizes β·size − β²S², and that maximum."""
    beta = np.minimum(size / s / s, 1) / 2
    return beta, beta * (size - beta * s * s)
