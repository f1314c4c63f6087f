"""Algorithm 1 written out in NumPy float64, branch by branch, sharing no code."""

import numpy as np


def offset(theta, s_squared, q):
    norm = np.linalg.norm(theta)
    if norm <= s_squared:
        return theta / (2 * s_squared) * np.exp(norm**2 / (4 * s_squared) - q)
    return theta / (2 * norm) * np.exp(norm / 2 - s_squared / 4 - q)


def divisors(norms, outliers=None):
    """Yields what each gradient is divided by when G is not known."""
    seen, estimate = [], 0.0
    for t, norm in enumerate(norms, start=1):
        if outliers is not None:
            estimate = sorted([0.0] * (outliers + 1) + seen)[-1 - outliers]
        yield max(estimate, norm)
        seen += [norm] * (norm > 0)
        if estimate:
            estimate = min(max(estimate, norm), 1.25 * estimate)
        elif t >= 4 and norm > 0 and len(seen) >= 2:
            estimate = min(seen)


def rounds(grads, grad_bound, alpha=0.55, schedule="polynomial", outliers=None):
    """Yields (ℓ, θ, S², Q) after each gradient."""
    grads = np.asarray(grads, np.float64)
    theta, s_squared, q = np.zeros_like(grads[0]), 4.0, 0.0
    seen, norms = 0.0, [float(np.linalg.norm(grad)) for grad in grads]
    bounds = [grad_bound] * len(norms) if grad_bound else divisors(norms, outliers)
    for t, (grad, norm, bound) in enumerate(zip(grads, norms, bounds, strict=True), 1):
        if norm > bound:
            grad = grad * bound / norm
        unit = grad / bound if bound else grad
        if schedule == "polynomial":
            a = t**-alpha
        elif schedule == "adaptive":
            a = (2 + seen) ** -alpha
        else:
            a = float(schedule(t - 1)) if callable(schedule) else schedule
        seen += np.sum(unit**2)
        ell = a * unit
        s_squared += np.sum(ell**2)
        q += np.sum(ell**2) / s_squared
        theta = theta - ell
        yield ell, theta, s_squared, q


def offsets(grads, grad_bound, alpha=0.55, *, initial_scale=1.0, **options):
    """Returns x_2 − x_0, x_3 − x_0, … for one block."""
    states = rounds(grads, grad_bound, alpha, **options)
    return initial_scale * np.array([offset(*state[1:]) for state in states])
