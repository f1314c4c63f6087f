"""Controllers, scored by their mean cost from fixed starts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.harness.workload import Batch, Environment, Params, Problem
from benchmarks.workloads.plain_models import mlp

_TORQUES = np.array([-2, 0, 2], np.float32)


def _swing(state: jax.Array, action: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A tenth of a second of a pendulum that is too weak to rise in one swing."""
    angle, speed = state.T
    push = 15 * jnp.sin(angle) + 3 * jnp.asarray(_TORQUES)[action]
    speed = jnp.clip(speed + 0.1 * push, -8, 8)
    state = jnp.stack([angle + 0.1 * speed, speed], axis=1)
    return state, (1 - jnp.cos(angle)) / 2


def q_learning(batch: int) -> Problem:
    """Q-learning on `batch` pendulums, against a target network that lags."""
    model = mlp(3, 32, 32, len(_TORQUES))
    discount, exploration, restarts, lag = 0.95, 0.3, 0.1, 25

    def values(params: Params, state: jax.Array) -> jax.Array:
        angle, speed = state.T
        features = jnp.stack([jnp.cos(angle), jnp.sin(angle), speed / 4], axis=1)
        return model.apply(params, features)

    def anywhere(uniform: Any) -> Any:
        return (2 * uniform - 1) * np.array([np.pi, 8], np.float32)

    def collect(world: Any, params: Params, uniform: jax.Array) -> tuple[Any, Batch]:
        count, target, state = world
        target = optax.periodic_update(params, target, count, lag)
        is_new = (uniform[:, :1] < restarts) | (count == 0)
        state = jnp.where(is_new, anywhere(uniform[:, 1:3]), state)
        random = (uniform[:, 3] * len(_TORQUES)).astype(int)
        greedy = values(params, state).argmin(axis=1)
        action = jnp.where(uniform[:, 4] < exploration, random, greedy)
        after, cost = _swing(state, action)
        goal = cost + discount * values(target, after).min(axis=1)
        return (count + 1, target, after), (state, action, goal)

    def loss(params: Params, batch: Batch) -> jax.Array:
        state, action, goal = batch
        chosen = jnp.take_along_axis(values(params, state), action[:, None], axis=1)
        return optax.huber_loss(chosen[:, 0], goal).mean()

    @jax.jit
    def evaluate(params: Params) -> dict[str, jax.Array]:
        starts = anywhere(np.random.default_rng(0).random((256, 2))) * [1, 1 / 8]
        _, costs = jax.lax.scan(
            lambda state, _: _swing(state, values(params, state).argmin(axis=1)),
            jnp.asarray(starts),
            length=60,
        )
        is_finite = jnp.isfinite(optax.tree.norm(params))
        return {"validation": jnp.where(is_finite, costs.mean(), jnp.inf)}

    return Problem(
        model.start,
        lambda rng, shape: rng.random((*shape, 5), np.float32),
        loss,
        evaluate,
        Environment(lambda params: (0, params, jnp.zeros((batch, 2))), collect),
        replicas=24,
    )


def policy() -> Problem:
    """Parks a car at the origin, by gradients through 24 steps of its motion."""
    model = mlp(5, 32, 32, 2, activation=jnp.tanh)

    def draw(rng: np.random.Generator, shape: tuple[int, ...]) -> Batch:
        return np.float32(rng.uniform(-1, 1, (*shape, 4)) * [2, 2, np.pi, 0.5])

    def loss(params: Params, starts: Batch) -> jax.Array:
        def step(state: Any, _: None) -> tuple[Any, jax.Array]:
            x, y, heading, speed = state
            cos, sin = jnp.cos(heading), jnp.sin(heading)
            controls = jnp.tanh(
                model.apply(params, jnp.stack([x, y, cos, sin, speed], 1))
            )
            speed += 0.2 * (2 * controls[:, 0] - speed)
            heading += 0.3 * speed * controls[:, 1]
            x, y = x + 0.2 * speed * cos, y + 0.2 * speed * sin
            cost = jnp.sqrt(x**2 + y**2 + 0.01) + 0.2 * (1 - cos)
            return (x, y, heading, speed), cost

        return jax.lax.scan(step, tuple(starts.T), length=24)[1].mean()

    starts, mean_cost = draw(np.random.default_rng(0), (1024,)), jax.jit(loss)
    return Problem(
        model.start,
        draw,
        loss,
        lambda p: {"validation": mean_cost(p, starts)},
        replicas=12,
    )
