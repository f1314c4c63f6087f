"""The paper's convergence rates for convex objectives."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from vcftrl.theory._arguments import (
    AT_LEAST_ONE,
    NON_NEGATIVE,
    POSITIVE,
    Domain,
    Floats,
    checked,
)
from vcftrl.theory._lemmas import regularizer_bounds
from vcftrl.theory._psi import regret_bound

_RATE_EXPONENT = Domain("strictly between 1/2 and 1", lambda v: (v > 0.5) & (v < 1))


def average_iterate_bound(
    steps: ArrayLike, distance: ArrayLike, grad_bound: ArrayLike, alpha: ArrayLike
) -> Floats:
    r"""Theorem 3: the expected gap of the mean of $x_1, \dots, x_T$.

    For a convex differentiable $F$, unbiased gradients of norm at most $G$ and the
    polynomial schedule, with $S^2 = 5 + 1/(2\alpha - 1)$:

    $$\mathbb{E} F(\bar x_T) - F^* \le \frac{G}{T^{1-\alpha}}
    \big(1 + SD\,[2\ln(1 + 2D) + 9S]\big)$$

    Its constants are loose; `sharp_bound` is the same argument without the slack.

    Args:
        steps: $T \ge 1$.
        distance: $D = \|x^* - x_0\|$.
        grad_bound: $G > 0$.
        alpha: The schedule's exponent, strictly between 1/2 and 1.

    Returns:
        The bound, for an initial scale of 1.

    Examples:
        >>> print(f"{average_iterate_bound(10_000, 10.0, 2.0, 0.6):.4f}")
        54.9376

    References:
        Orabona and Pál (2021), Theorem 3.
    """
    steps, distance, grad_bound, alpha = _checked(steps, distance, grad_bound, alpha)
    phi = regularizer_bounds(distance, alpha).phi
    with np.errstate(over="ignore"):
        return (1 + phi) / steps ** (1 - alpha) * grad_bound


def last_iterate_bound(
    steps: ArrayLike, distance: ArrayLike, grad_bound: ArrayLike, alpha: ArrayLike
) -> Floats:
    r"""Theorem 4: the expected gap of $x_T$, the point of the last gradient.

    Under the assumptions of `average_iterate_bound`, with the same $S$ and
    $\Phi = SD\,[2\ln(1 + 2D) + 9S]$:

    $$\mathbb{E} F(x_T) - F^* \le \frac{G}{T^{1-\alpha}}
    \Big(2 + \frac{1}{e(2\alpha - 1)}\Big)\big(e^S + 3D + 6(S + 2)(2 + \Phi)\big)$$

    Its constants are very loose; see `sharp_bound`.

    Args:
        steps: $T \ge 1$.
        distance: $D = \|x^* - x_0\|$.
        grad_bound: $G > 0$.
        alpha: The schedule's exponent, strictly between 1/2 and 1.

    Returns:
        The bound, for an initial scale of 1.

    Examples:
        >>> print(f"{last_iterate_bound(10_000, 10.0, 2.0, 0.6):.2f}")
        6549.51

    References:
        Orabona and Pál (2021), Theorem 4.
    """
    steps, distance, grad_bound, alpha = _checked(steps, distance, grad_bound, alpha)
    s, _, phi = regularizer_bounds(distance, alpha)
    with np.errstate(over="ignore"):
        constant = np.exp(s) + 3 * distance + 6 * (s + 2) * (2 + phi)
        tail_sum = 2 + 1 / (np.e * (2 * alpha - 1))
        return tail_sum * constant / steps ** (1 - alpha) * grad_bound


def adaptive_bound(
    steps: ArrayLike,
    distance: ArrayLike,
    grad_bound: ArrayLike,
    alpha: ArrayLike,
    smoothness: ArrayLike,
    noise_std: ArrayLike,
    *,
    minimizer_grad_norm: ArrayLike = 0.0,
) -> Floats:
    r"""Theorem 27: the expectation of a *power* of the mean iterate's gap.

    For a convex $L$-smooth $F$, unbiased gradients of norm at most $G$ and variance
    at most $\sigma^2$, and the adaptive schedule,
    $\mathbb{E}[(F(\bar x_T) - F^*)^{1-\alpha}]$ is at most $T^{\alpha-1}$ times

    $$\max\Big\{2^\alpha (G^{1-2\alpha}R)^{1-\alpha}
    \big(2G^2 + 2(T-1)\sigma^2\big)^{\alpha(1-\alpha)},\
    2^{\alpha/(1-\alpha)} G^{1-2\alpha} R\,(4L)^\alpha\Big\}$$

    The paper has the random $1 + \phi_\infty(x^* - x_0)$ for $R$. Here $R$ is its
    upper bound $1 + \psi(D, \sqrt{4 + \Gamma}, \ln(1 + \Gamma/4))$, with
    $\Gamma = 1/(2\alpha - 1)$.

    Under `vcftrl.constrained` it holds with $\sigma^2 + \|\nabla F(x^*)\|^2$ for
    $\sigma^2$, if $F$ is convex and smooth on all of space. That extension is this
    project's: an AI model derived it, and it is not peer reviewed.

    Args:
        steps: $T \ge 1$.
        distance: $D = \|x^* - x_0\|$.
        grad_bound: $G > 0$.
        alpha: The schedule's exponent, strictly between 1/2 and 1.
        smoothness: $L \ge 0$, a Lipschitz constant of the gradient.
        noise_std: $\sigma \ge 0$, with $\mathbb{E}\|g - \nabla F\|^2 \le \sigma^2$.
        minimizer_grad_norm: $\|\nabla F(x^*)\|$, which a constraint can keep above 0.

    Returns:
        The bound, for an initial scale of 1. Compare it with the mean of
        `gap ** (1 - alpha)`, not with the mean gap.

    Examples:
        Without noise the gap, the bound's power $1/(1 - \alpha)$, falls as $1/T$.

        >>> early, late = adaptive_bound([100, 10_000], 10.0, 2.0, 0.75, 1.0, 0.0) ** 4
        >>> print(f"{early / late:.1f}")
        100.0

    References:
        Orabona and Pál (2021), Theorem 27.
    """
    steps, distance, grad_bound, alpha, smoothness, noise_std, pull = _checked(
        steps,
        distance,
        grad_bound,
        alpha,
        smoothness=(smoothness, NON_NEGATIVE),
        noise_std=(noise_std, NON_NEGATIVE),
        minimizer_grad_norm=(minimizer_grad_norm, NON_NEGATIVE),
    )
    noise_std = np.hypot(noise_std, pull)
    # In logarithms, since 2^(α/(1−α)) overflows near α = 1 and may multiply L = 0.
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        log_2, log_g = np.log(2), np.log(grad_bound)
        log_regret = np.log(regret_bound(distance, 1 / (2 * alpha - 1)))
        log_scale = (1 - 2 * alpha) * log_g + log_regret
        log_squares = log_2 + np.logaddexp(
            2 * log_g, np.log(steps - 1) + 2 * np.log(noise_std)
        )
        noisy = alpha * log_2 + (1 - alpha) * (log_scale + alpha * log_squares)
        smooth = log_scale + alpha * (log_2 / (1 - alpha) + np.log(4 * smoothness))
        return np.exp(np.fmax(noisy, smooth) - (1 - alpha) * np.log(steps))


def adaptive_mean_bound(
    steps: ArrayLike,
    distance: ArrayLike,
    grad_bound: ArrayLike,
    alpha: ArrayLike,
    *,
    initial_scale: ArrayLike = 1.0,
) -> Floats:
    r"""This project's bound on the mean iterate's gap under the adaptive schedule.

    For a convex differentiable $F$, which need not be smooth, unbiased gradients of
    norm at most $G$ and one block, $\mathbb{E}[F(\bar x_T) - F^*]$ is at most

    $$G\varepsilon\big(1 + \Psi(D/\varepsilon)\big)\frac{(T + 1)^\alpha}{T},$$

    with the $\Psi$ of `sharp_bound` for $\Gamma = 1/(2\alpha - 1)$. It is not in the
    paper. An AI model derived it, and it is not peer reviewed.

    Args:
        steps: $T \ge 1$.
        distance: $D = \|x^* - x_0\|$.
        grad_bound: $G > 0$.
        alpha: The schedule's exponent, strictly between 1/2 and 1.
        initial_scale: $\varepsilon > 0$.

    Examples:
        >>> print(f"{adaptive_mean_bound(10_000, 10.0, 2.0, 0.6):.2f}")
        5.13

    References:
        The page "Sharper bounds" of the documentation has the derivation.
    """
    steps, distance, grad_bound, alpha, scale = _checked(
        steps, distance, grad_bound, alpha, initial_scale=(initial_scale, POSITIVE)
    )
    with np.errstate(over="ignore"):
        regret = scale * regret_bound(distance / scale, 1 / (2 * alpha - 1))
        return grad_bound * (regret * ((steps + 1) ** alpha / steps))


def _checked(
    steps: ArrayLike,
    distance: ArrayLike,
    grad_bound: ArrayLike,
    alpha: ArrayLike,
    **others: tuple[ArrayLike, Domain],
) -> list[Floats]:
    return checked(
        steps=(steps, AT_LEAST_ONE),
        distance=(distance, NON_NEGATIVE),
        grad_bound=(grad_bound, POSITIVE),
        alpha=(alpha, _RATE_EXPONENT),
        **others,
    )
