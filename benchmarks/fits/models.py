"""Linear models, curves and variational inference, each as a `Problem`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
from jax.flatten_util import ravel_pytree
from numpyro.infer import SVI, Trace_ELBO, autoguide, init_to_value
from scipy import optimize

from vcftrl import experiments
from vcftrl.experiments import Problem

BATCH = 32
RowLoss = Callable[[jax.Array, jax.Array], jax.Array]


def squared(outputs: jax.Array, y: jax.Array) -> jax.Array:
    """Least squares."""
    return (outputs[:, 0] - y) ** 2 / 2


def huber(outputs: jax.Array, y: jax.Array) -> jax.Array:
    """Quadratic up to a residual of 1, and linear beyond."""
    return optax.losses.huber_loss(outputs[:, 0], y)


def cauchy(scale: float) -> RowLoss:
    """Robust, and not convex."""
    return lambda outputs, y: jnp.log1p(((outputs[:, 0] - y) / scale) ** 2)


def quantile(level: float) -> RowLoss:
    """The pinball loss."""
    return lambda outputs, y: (y - outputs[:, 0]) * (level - (y < outputs[:, 0]))


def poisson(outputs: jax.Array, y: jax.Array) -> jax.Array:
    """The negative log-likelihood of a count, whose gradient has no bound."""
    return jnp.exp(outputs[:, 0]) - y * outputs[:, 0] + jax.lax.lgamma(y + 1)


def logistic(outputs: jax.Array, y: jax.Array) -> jax.Array:
    """For labels of 0 and 1."""
    return optax.losses.sigmoid_binary_cross_entropy(outputs[:, 0], y)


def hinge(outputs: jax.Array, y: jax.Array) -> jax.Array:
    """For labels of 0 and 1."""
    return optax.losses.hinge_loss(outputs[:, 0], 2 * y - 1)


def softmax(outputs: jax.Array, y: jax.Array) -> jax.Array:
    """For labels from 0."""
    return optax.losses.softmax_cross_entropy_with_integer_labels(
        outputs, y.astype(int)
    )


def _split(*arrays: np.ndarray) -> tuple[Any, Any]:
    """A fifth of the rows are held out."""
    order = np.random.default_rng(0).permutation(len(arrays[0]))
    held_out, kept = np.split(order, [len(order) // 5])
    return tuple(x[kept] for x in arrays), tuple(x[held_out] for x in arrays)


def linear(
    row_loss: RowLoss,
    examples: tuple[np.ndarray, np.ndarray],
    *,
    penalty: float = 0.0,
    words: int = 0,
) -> Problem:
    """Weights and an intercept, from 0. The penalty is on half the squared weights.

    Given `words`, the features are indices below that number, padded with −1.
    """
    features, targets = examples
    data, held_out = _split(
        features.astype(int if words else float), np.float64(targets)
    )
    outputs = int(targets.max()) + 1 if row_loss is softmax else 1

    def loss(params: Any, batch: Any) -> jax.Array:
        (x, y), w = batch, params["w"]
        scores = jnp.sum(w[x] * (x >= 0)[..., None], axis=1) if words else x @ w
        return jnp.mean(row_loss(scores + params["b"], y)) + penalty * jnp.sum(w**2) / 2

    start = {
        "w": np.zeros((words or features.shape[1], outputs)),
        "b": np.zeros(outputs),
    }
    problem = experiments.from_data(
        loss, start, data, batch_size=BATCH, held_out=held_out
    )
    if words or row_loss not in (squared, huber, poisson, logistic, softmax):
        return problem
    least = _least_loss(loss, start, data)
    return dataclasses.replace(problem, gap=lambda x: problem.objective(x) - least)


def _least_loss(loss: Callable, start: Any, data: Any) -> float:
    """By L-BFGS in float64, on weights in whose terms the features are white."""
    x = data[0]
    covariance = np.cov(x.T) + 1e-3 * np.eye(x.shape[1])
    whitener = np.linalg.inv(np.linalg.cholesky(covariance)).T
    with jax.enable_x64(True):
        flat, unravel = ravel_pytree(start)

        @jax.jit
        @jax.value_and_grad
        def whitened(flat: jax.Array) -> jax.Array:
            w = whitener @ unravel(flat)["w"]
            return loss({"w": w, "b": unravel(flat)["b"] - x.mean(axis=0) @ w}, data)

        options = {"ftol": 1e-13, "gtol": 1e-9, "maxiter": 2000}
        found = optimize.minimize(
            whitened, flat, jac=True, method="L-BFGS-B", options=options
        )
    return float(found.fun)


def curve(
    formula: Callable, start: list[float], x: np.ndarray, y: np.ndarray
) -> Problem:
    """Least squares for `formula(x, *params)`."""

    def loss(params: jax.Array, batch: Any) -> jax.Array:
        return jnp.mean((formula(batch[0], *params) - batch[1]) ** 2) / 2

    data, held_out = _split(x, y)
    return experiments.from_data(
        loss, np.array(start), data, batch_size=BATCH, held_out=held_out
    )


def variational(model: Callable, *data: np.ndarray) -> Problem:
    """NumPyro's mean-field ELBO for each row, negated. A gradient takes one draw.

    The objective is the mean of 256 draws that are the same in every run.
    """
    data = tuple(map(jnp.asarray, data))
    traced = numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace(*data)
    values = {
        name: numpyro.distributions.biject_to(site["fn"].support)(0 * site["value"])
        for name, site in traced.items()
        if site["type"] == "sample" and not site["is_observed"]
    }
    guide = autoguide.AutoNormal(model, init_loc_fn=init_to_value(values=values))
    svi = SVI(model, guide, optax.identity(), Trace_ELBO())
    start = svi.optim.get_params(svi.init(jax.random.key(0), *data).optim_state)

    def loss(draws: int, params: Any, key: jax.Array) -> jax.Array:
        elbo = Trace_ELBO(draws).loss
        return elbo(key, svi.constrain_fn(params), model, guide, *data) / len(data[0])

    objective = functools.partial(loss, 256, key=jax.random.key(1))
    return Problem(objective, jax.grad(functools.partial(loss, 1)), start)


def lifted(problem: Problem) -> Problem:
    """Adds 1 to an objective whose minimum is 0, so that ratios mean something."""
    return dataclasses.replace(
        problem, objective=lambda x: 1 + problem.objective(x), gap=problem.objective
    )
