"""`auto` as its manual states it, on gradients that last until its steps have grown."""

import jax
import numpy as np

from tests import reference
from tests.optimizers import at, example_params, random_grads, replay

STEPS = 80
PARAMS = example_params()
# The gradient of "b" has no drift, so that its learner lags and brakes it.
GRADS = random_grads(PARAMS, STEPS)
GRADS = {"w": GRADS["w"] + 0.7, "b": GRADS["b"] - 0.3}


def by_the_formulas(total_steps, strengths=(0, 0), schedule=None, momentum=None):
    """The last iterate, and each step's step sizes, in float64 NumPy.

    `strengths` is λ for each leaf, or a function from the count to that.
    """
    strengths_at = strengths if callable(strengths) else lambda _: strengths
    start = [np.asarray(leaf, float) for leaf in jax.tree.leaves(PARAMS)]
    x = [leaf.copy() for leaf in start]
    bounds, momenta = [0, 0], [0, 0]
    theta, s_squared, q, largest = np.zeros(3), np.full(3, 4.0), np.zeros(3), 0
    best, history = np.full(3, 1e-5), []
    for t in range(1, STEPS + 1):
        grads = [np.asarray(leaf[t - 1], float) for leaf in jax.tree.leaves(GRADS)]
        strengths = strengths_at(t - 1)
        given = schedule and float(schedule(t - 1))
        if total_steps is None:
            settling = (1 + (t - 1) / 100) ** -0.5
            decay = given if schedule else settling
            weight = min(decay, settling)
        else:
            decay = given if schedule else np.sqrt(1 - (t - 1) / total_steps)
            weight = decay * min(1, 300 / total_steps) ** (1 / 3)
        forces = [grads[i] + strengths[i] * bounds[i] * x[i] for i in range(2)]
        slopes = [np.vdot(forces[i], x[i] - start[i]) for i in range(2)]
        slopes = np.array([*slopes, sum(slopes)])
        largest = np.maximum(largest, np.abs(slopes))
        ell = weight * slopes / np.maximum(largest, 1e-300)
        theta, s_squared = theta - ell, s_squared + ell**2
        q = q + ell**2 / s_squared
        bets = list(map(reference.offset, theta, s_squared, q))
        best = np.maximum(best, 1e-4 * np.array(bets))
        rates = np.clip(100 * best[:2], best[2] / 10, best[2])
        history.append(rates)
        c = 16 / (t + 15) if momentum is None else (1 - momentum) / (1 - momentum**t)
        for i, (g, rate) in enumerate(zip(grads, rates, strict=True)):
            bounds[i] = np.maximum((1 - 1 / t) ** 2 * bounds[i], np.abs(g))
            momenta[i] = (1 - c) * momenta[i] + c * rate * g
            blend = momenta[i] + np.sqrt(c / 2) * (rate * g - momenta[i])
            kept = max(1 - decay * rate * strengths[i], 0)
            x[i] = kept * x[i] - decay * blend / bounds[i]
    return {"b": x[0], "w": x[1]}, np.array(history)


def last_of(optimizer, params=PARAMS, grads=GRADS):
    return at(replay(optimizer, params, grads)[0], -1)
