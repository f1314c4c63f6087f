"""The least training loss of a convex task, in float64, or else a `RuntimeError`."""

from collections.abc import Callable

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import optimize

from benchmarks.harness.workload import Batch, Params


def least_deviation(features: np.ndarray, targets: np.ndarray) -> float:
    """The dual linear program, which has a constraint per weight, not per example."""
    design = np.column_stack([features, np.ones(len(features))])
    zeros = np.zeros(design.shape[1])
    dual = optimize.linprog(-targets, A_eq=design.T, b_eq=zeros, bounds=(-1, 1))
    if not dual.success:
        raise RuntimeError(dual.message)
    return -dual.fun / len(targets)


def newton(objective: Callable, params: Params, data: Batch) -> float:
    """Quasi-Newton methods stall on the tasks with raw features."""
    with jax.enable_x64(True):
        start, unravel = ravel_pytree(params)
        data = tuple(a.astype(float) if a.dtype.kind == "f" else a for a in data)

        def loss(x: jax.Array) -> jax.Array:
            return objective(unravel(x), data)

        curvature = jax.jit(lambda x, v: jax.jvp(jax.grad(loss), (x,), (v,))[1])
        found = optimize.minimize(
            jax.jit(loss),
            start,
            method="trust-ncg",
            jac=jax.jit(jax.grad(loss)),
            hessp=curvature,
            options={"gtol": 1e-9},
        )
    # The solver also gives up when rounding hides its progress, which is no failure.
    if not np.linalg.norm(found.jac) < 1e-6 * max(found.fun, 1):
        raise RuntimeError(found.message)
    return float(found.fun)
