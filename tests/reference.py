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


class Instance:
    """Algorithm 1 in one dimension."""

    theta, s_squared, q = 0.0, 4.0, 0.0

    def feed(self, ell):
        self.s_squared += ell**2
        self.q += ell**2 / self.s_squared
        self.theta -= ell

    @property
    def offset(self):
        return offset(self.theta, self.s_squared, self.q)

    @property
    def potential(self):
        beta = min(abs(self.theta) / (2 * self.s_squared), 0.5)
        return np.exp(abs(self.theta) * beta - beta**2 * self.s_squared - self.q)


class ParameterFree:
    """The formulas of Theorem D's page, a coordinate at a time."""

    kappa = 1 / 200

    def __init__(self, dimension, total_steps=None):
        self.total_steps, self.t = total_steps, 0
        self.coordinates, self.length = (
            [Instance() for _ in range(dimension)],
            Instance(),
        )
        self.trials = [[] for _ in range(dimension)]
        self.m, self.p, self.y = np.zeros((3, dimension))
        self.big_a, self.big_g, self.big_h = 2.0, 0.0, 0.0

    @property
    def offset(self):
        """(x − x_0) / εκ."""
        w = np.array([each.offset for each in self.coordinates])
        return w + self.length.offset * self.y

    def feed(self, g):
        """Returns a and λ."""
        self.t += 1
        t, kappa, m = self.t, self.kappa, self.m
        d = 2 * max(1 - (t - 1) / self.total_steps, 0) if self.total_steps else 1
        a = min(1, 6 * self.big_a**-0.75 * d)
        forgetting = 1 - kappa / (1 + (t - 1) / 1000) ** 2
        v = np.zeros(len(m))
        for i in np.flatnonzero(g):
            self.trials[i].append(abs(g[i]))
            if m[i]:
                m[i] = np.clip(abs(g[i]), forgetting * m[i], 1.25 * forgetting * m[i])
            elif t >= 4 and len(self.trials[i]) >= 2:
                m[i] = min(self.trials[i])
            v[i] = g[i] / max(m[i], abs(g[i]))
            self.coordinates[i].feed(a * v[i])
        self.big_g = max(self.big_g, np.linalg.norm(v))
        self.big_a += v @ v / self.big_g**2 if self.big_g else 0
        s, old_rho = (m * v) @ self.y, self.length.offset
        self.big_h = max(forgetting * self.big_h, abs(s))
        self.length.feed(a * s / self.big_h if s else 0.0)
        if m.any():
            r, rho = m / m.max(), self.length.offset
            b = np.maximum(r, kappa)
            self.p = 0.9 * self.p + 0.1 * r * v / (b * self.big_g)
            c = np.full(len(m), max(1 - a, 1 / max(1, np.linalg.norm(b * self.y))))
            if rho:
                c[(v == 0) & (abs(old_rho * self.y) < abs(rho) / kappa**2)] = (
                    old_rho / rho
                )
            self.y = c * self.y - a * self.p / (2 * b)
        return a, forgetting


def parameter_free(grads, total_steps=None, initial_scale=1.0):
    """Returns x_2 − x_0, x_3 − x_0, … The scale may differ between coordinates."""
    run, path = ParameterFree(grads.shape[1], total_steps), []
    for grad in np.asarray(grads, np.float64):
        run.feed(initial_scale * grad)
        path.append(initial_scale * run.kappa * run.offset)
    return np.array(path)
