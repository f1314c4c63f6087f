"""Least squares on five sets, with minimizers from SciPy."""

import functools

import jax.numpy as jnp
import numpy as np
from optax import projections
from scipy import optimize

DIMENSION = 6
_rng = np.random.default_rng(0)
FEATURES = _rng.normal(size=(40, DIMENSION))
TARGETS = FEATURES @ [1.5, -1.0, 0.9, 0.1, -0.2, 0.7] + 0.1 * _rng.normal(size=40)
START = np.full(DIMENSION, 1 / DIMENSION, np.float32)  # in every set

PROJECTIONS = {
    "orthant": projections.projection_non_negative,
    "box": lambda x: projections.projection_box(x, -0.5, 0.75),
    "l1": lambda x: projections.projection_l1_ball(x, 1.5),
    "l2": projections.projection_l2_ball,
    "simplex": projections.projection_simplex,
}
# How far each point along the last axis is outside the set.
EXCESS = {
    "orthant": lambda x: -x.min(-1),
    "box": lambda x: np.maximum(x.max(-1) - 0.75, -0.5 - x.min(-1)),
    "l1": lambda x: np.abs(x).sum(-1) - 1.5,
    "l2": lambda x: np.linalg.norm(x, axis=-1) - 1,
    "simplex": lambda x: np.maximum(np.abs(x.sum(-1) - 1), -x.min(-1)),
}


def loss(x):
    return np.mean((FEATURES @ x - TARGETS) ** 2) / 2


def gradient(x):
    errors = np.float32(FEATURES) @ x.astype(jnp.float32) - np.float32(TARGETS)
    return (errors @ np.float32(FEATURES) / len(TARGETS)).astype(x.dtype)


def _slsqp(objective, start, kind, constraint, lowest=None):
    result = optimize.minimize(
        objective,
        np.float64(start),
        method="SLSQP",
        bounds=[(lowest, None)] * len(start),
        constraints={"type": kind, "fun": constraint},
        tol=1e-13,
    )
    assert result.success
    return result.x


def _on_l1_ball():
    def join(parts):
        return parts[:DIMENSION] - parts[DIMENSION:]

    start = np.zeros(2 * DIMENSION)
    return join(
        _slsqp(lambda p: loss(join(p)), start, "ineq", lambda p: 1.5 - sum(p), 0)
    )


@functools.cache
def minimizer(name):
    return {
        "orthant": lambda: optimize.nnls(FEATURES, TARGETS)[0],
        "box": lambda: optimize.lsq_linear(FEATURES, TARGETS, (-0.5, 0.75), "bvls").x,
        "l1": _on_l1_ball,
        "l2": lambda: _slsqp(loss, START, "ineq", lambda x: 1 - x @ x),
        "simplex": lambda: _slsqp(loss, START, "eq", lambda x: x.sum() - 1, 0),
    }[name]()
