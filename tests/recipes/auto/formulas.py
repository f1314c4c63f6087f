"""`auto` as its manual states it, on gradients that last until its steps have grown."""

import jax
import numpy as np
import optax

import vcftrl
from tests.optimizers import assert_close, at, example_params, random_grads, replay
from tests.step_size.formulas import HEAD, VECTOR, Learner

STEPS = 80
PARAMS = example_params()
# The gradient of "b" has no drift, so that its rate lags.
# That of "w" turns round, so that its rate falls.
_IS_LATE = np.arange(STEPS, dtype=np.float32)[:, None, None] >= 22
GRADS = random_grads(PARAMS, STEPS)
GRADS = {"w": GRADS["w"] + 0.7 - 1.4 * _IS_LATE, "b": GRADS["b"] - 0.3}


def by_the_formulas(total_steps, strengths=(0, 0), schedule=None, momentum=None):
    """The last iterate, and each step's step sizes, in float64 NumPy.

    `strengths` is λ for each leaf, or a function from the count to that.
    """
    strengths_at = strengths if callable(strengths) else lambda _: strengths
    start = [np.asarray(leaf, float) for leaf in jax.tree.leaves(PARAMS)]
    x = [leaf.copy() for leaf in start]
    bounds, momenta = [0, 0], [0, 0]
    learner, history = Learner(start, [VECTOR, HEAD], total_steps), []
    for t in range(1, STEPS + 1):
        grads = [np.asarray(leaf[t - 1], float) for leaf in jax.tree.leaves(GRADS)]
        strengths, directions = strengths_at(t - 1), []
        c = 16 / (t + 15) if momentum is None else (1 - momentum) / (1 - momentum**t)
        for i, g in enumerate(grads):
            bounds[i] = np.maximum((1 - 1 / t) ** 2 * bounds[i], np.abs(g))
            momenta[i] = (1 - c) * momenta[i] + c * g
            blend = momenta[i] + np.sqrt(c / 2) * (g - momenta[i])
            directions.append(-blend / bounds[i])
        pulled = [directions[i] - strengths[i] * x[i] for i in range(2)]
        decay, rates = learner.step(
            x, grads, pulled, schedule and float(schedule(t - 1))
        )
        history.append(rates)
        for i, rate in enumerate(float(decay) * rates):
            x[i] = max(1 - rate * strengths[i], 0) * x[i] + rate * directions[i]
    return {"b": x[0], "w": x[1]}, np.array(history)


def assert_follows(optimizer, expected):
    """Compares offsets in float64, since each round's error grows with the bets."""
    with jax.enable_x64(True):
        params, grads = optax.tree.cast((PARAMS, GRADS), float)
        path, state = jax.device_get(replay(optimizer, params, grads))
        report = jax.device_get(vcftrl.diagnostics(state))
    offsets = [jax.tree.map(np.subtract, x, PARAMS) for x in (at(path, -1), expected)]
    assert np.abs(offsets[1]["w"]).min() > 1e-4
    assert_close(*offsets, rtol=1e-5, atol=0)
    return report


def last_of(optimizer, params=PARAMS, grads=GRADS):
    return at(replay(optimizer, params, grads)[0], -1)
