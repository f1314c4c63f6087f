"""ψ and ψ* from their definitions in mpmath, with no closed form or Lambert W."""

import mpmath

# Enough for ψ(x) − ψ(0) at x = 1e-30, and for differences of nearly equal values.
mp = mpmath.mp.clone()
mp.dps = 90


def best_beta(theta, s):
    """The vertex of the parabola θβ − β²S², kept inside [−½, ½]."""
    return max(-0.5, min(0.5, mp.mpf(theta) / (2 * mp.mpf(s) ** 2)))


def psi_star(theta, s, q):
    beta = mp.mpf(best_beta(theta, s))
    return mp.exp(theta * beta - (beta * s) ** 2 - q)


def maximizer(x, s, q):
    """The θ that maximizes θx − ψ*(θ), by bisection on the sign of its slope."""
    if x == 0:
        return mp.zero
    low, high = mp.mpf(2) ** -1100, mp.mpf(2) ** 60
    for _ in range(170):
        middle = mp.sqrt(low * high)
        if best_beta(middle, s) * psi_star(middle, s, q) < abs(x):
            low = middle
        else:
            high = middle
    return mp.sign(x) * low


def psi(x, s, q):
    theta = maximizer(x, s, q)
    return theta * x - psi_star(theta, s, q)


def capital_psi(distance, gamma):
    gamma = mp.mpf(gamma)
    return psi(distance, mp.sqrt(4 + gamma), mp.log(1 + gamma / 4))


def bregman_divergence(u, x, s, q):
    u, x = mp.matrix(list(u)), mp.matrix(list(x))
    radius = mp.norm(x)
    linear = maximizer(radius, s, q) * mp.fdot(x, u - x) / radius if radius else 0
    return psi(mp.norm(u), s, q) - psi(radius, s, q) - linear
