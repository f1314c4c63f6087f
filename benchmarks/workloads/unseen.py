"""The quick problems that are set aside, each of a kind that no design workload is."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.harness.workload import Batch, Environment, Figures, Params, Problem
from benchmarks.workloads.debian_data import pooled_fashion
from benchmarks.workloads.plain_models import mlp
from benchmarks.workloads.supervised import Model, squared, supervised, validator


def _kernel(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.normal(size=shape) / np.sqrt(shape[-2])


def state_space() -> Problem:
    """Two diagonal linear recurrences, after Orvieto and colleagues, read rows."""
    side, width, head = 14, 32, mlp(32, 10)

    def init(rng: np.random.Generator) -> Params:
        def layer() -> Params:
            return {
                "log_decay": np.log(-np.log(rng.uniform(0.6, 0.98, width))),
                "phase": rng.uniform(0, np.pi / 2, width),
                "into": _kernel(rng, width, width),
                "out": _kernel(rng, width, width),
                "gate": _kernel(rng, width, width),
            }

        rows = _kernel(rng, side, width)
        return {"rows": rows, "layers": [layer(), layer()], "head": head.init(rng)}

    def recur(layer: Params, x: jax.Array) -> jax.Array:
        lags = np.subtract.outer(np.arange(side), np.arange(side))[..., None]
        decay, ages = jnp.exp(layer["log_decay"]), np.maximum(lags, 0)
        response = jnp.exp(-decay * ages) * jnp.cos(layer["phase"] * ages) * (lags >= 0)
        gain = jnp.sqrt(-jnp.expm1(-2 * decay))
        return jnp.einsum("tsw,bsw->btw", response * gain, x @ layer["into"])

    def apply(params: Params, images: jax.Array) -> jax.Array:
        x = (2 * images.reshape(-1, side, side) - 1) @ params["rows"]
        for layer in params["layers"]:
            y = jax.nn.relu(recur(layer, jax.nn.standardize(x)))
            x += y @ layer["out"] * jax.nn.sigmoid(y @ layer["gate"])
        return head.apply(params["head"], jax.nn.standardize(x).mean(axis=1))

    return supervised(pooled_fashion(side), Model(init, apply), 8192)


def meta_learning() -> Problem:
    """Finn and colleagues' MAML: the error on a sine wave after one step on others."""
    model, shots, inner_rate = mlp(1, 40, 40, 1), 10, 0.01

    def draw(rng: np.random.Generator, shape: tuple[int, ...]) -> Batch:
        x = rng.uniform(-5, 5, (*shape, 2, shots, 1))
        amplitude, phase = rng.uniform(size=(2, *shape, 1, 1, 1))
        y = (0.1 + 4.9 * amplitude) * np.sin(x + np.pi * phase)
        return np.float32(x / 5), np.float32(y + rng.normal(0, 0.3, y.shape))

    def error(params: Params, x: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.mean((model.apply(params, x) - y) ** 2)

    def adapted_error(params: Params, x: jax.Array, y: jax.Array) -> jax.Array:
        grads = jax.grad(error)(params, x[0], y[0])
        return error(optax.tree.add_scale(params, -inner_rate, grads), x[1], y[1])

    def loss(params: Params, tasks: Batch) -> jax.Array:
        return jax.vmap(adapted_error, (None, 0, 0))(params, *tasks).mean()

    evaluate = validator(loss, draw(np.random.default_rng(0), (4096,)))
    return Problem(model.start, draw, loss, evaluate, replicas=2)


def diffusion_solution(conductivity: np.ndarray) -> np.ndarray:
    """Solves -(a u')' = 1 with u = 0 at 0 and 1, at the midpoints of equal cells."""
    cells = conductivity.shape[-1]
    x, resistance = (np.arange(cells) + 0.5) / cells, 1 / conductivity
    no_flux = (x * resistance).sum(-1, keepdims=True) / resistance.sum(
        -1, keepdims=True
    )
    rises = (no_flux - x) * resistance / cells
    return rises.cumsum(axis=-1) - rises / 2


def operator() -> Problem:
    """Li and colleagues' Fourier neural operator, from a medium to its solution."""
    cells, modes, width = 32, 6, 16
    x = (np.arange(cells) + 0.5) / cells
    angles = 2 * np.pi * np.outer(np.arange(modes), x)
    cos, sin = np.float32([np.cos(angles), np.sin(angles)]) * (2 / cells) ** 0.5
    lift, project = mlp(2, width), mlp(width, 32, 1, activation=jax.nn.silu)

    rng, waves = np.random.default_rng(0), np.arange(1, 9)
    media = (
        rng.normal(size=(18_432, 8)) / waves @ np.cos(np.pi * np.outer(waves, x)) / 2
    )
    solutions = 10 * diffusion_solution(np.exp(media))

    def init(rng: np.random.Generator) -> Params:
        def layer() -> Params:
            real, imaginary = _kernel(rng, 2, modes, width, width) / 4
            local = {"w": _kernel(rng, width, width), "b": np.zeros(width)}
            return {"real": real, "imaginary": imaginary, "local": local}

        layers = [layer() for _ in range(3)]
        return {"lift": lift.init(rng), "layers": layers, "project": project.init(rng)}

    def convolve(layer: Params, h: jax.Array) -> jax.Array:
        even, odd = (jnp.einsum("kx,bxw->kbw", basis, h) for basis in (cos, sin))
        real, imaginary = layer["real"], layer["imaginary"]
        even, odd = even @ real + odd @ imaginary, odd @ real - even @ imaginary
        return jnp.einsum("kx,kbw->bxw", cos, even) + jnp.einsum(
            "kx,kbw->bxw", sin, odd
        )

    def apply(params: Params, media: jax.Array) -> jax.Array:
        places = jnp.broadcast_to(np.float32(2 * x - 1), media.shape)
        h = lift.apply(params["lift"], jnp.stack([media, places], axis=-1))
        for layer in params["layers"]:
            local = h @ layer["local"]["w"] + layer["local"]["b"]
            h = jax.nn.silu(convolve(layer, h) + local)
        return project.apply(params["project"], h)[..., 0]

    def relative_error(outputs: jax.Array, truth: jax.Array) -> jax.Array:
        return jnp.linalg.norm(outputs - truth, axis=1) / jnp.linalg.norm(truth, axis=1)

    return supervised((media, solutions), Model(init, apply), 2048, relative_error)


def sparse_codes() -> Problem:
    """An overcomplete dictionary of unit atoms, with an L1 penalty on the codes."""
    pixels, atoms, penalty = 49, 256, 0.1
    images = pooled_fashion(7)[0]

    def init(rng: np.random.Generator) -> Params:
        dictionary = _kernel(rng, pixels, atoms)
        encoder = {"w": dictionary / 4, "b": np.zeros(atoms)}
        return {
            "encoder": encoder,
            "decoder": {"w": dictionary.T, "b": np.zeros(pixels)},
        }

    def apply(params: Params, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        encoder, decoder = params["encoder"], params["decoder"]
        codes = jax.nn.relu((x - decoder["b"]) @ encoder["w"] + encoder["b"])
        unit = decoder["w"] / jnp.linalg.norm(decoder["w"], axis=1, keepdims=True)
        return codes, codes @ unit + decoder["b"]

    def loss(outputs: tuple[jax.Array, jax.Array], x: jax.Array) -> jax.Array:
        codes, rebuilt = outputs
        return squared(rebuilt, x).sum(axis=1) + penalty * codes.sum(axis=1)

    return supervised((images, images), Model(init, apply), 8192, loss)


_PUSHES = np.float32([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])


def _drift(state: jax.Array, action: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A puck in a whirl. The cost is its distance from the centre."""
    place, speed = state[:, :2], state[:, 2:]
    whirl = place[:, ::-1] * np.float32([0.5, -0.5])
    speed = 0.8 * speed + 0.3 * (jnp.asarray(_PUSHES)[action] + whirl)
    place = jnp.clip(place + 0.3 * speed, -2, 2)
    return jnp.hstack([place, speed]), jnp.sqrt(jnp.sum(place**2, axis=1) + 0.01)


def actor_critic(batch: int) -> Problem:
    """On-policy gradients from sampled actions, with a learned baseline."""
    actor, critic = (mlp(4, 32, 32, n, activation=jnp.tanh) for n in (len(_PUSHES), 1))
    discount, restarts, entropy_bonus = 0.9, 0.1, 0.01

    def init(seed: int) -> Params:
        rng = np.random.default_rng(seed)
        return {"actor": actor.init(rng), "critic": critic.init(rng)}

    def anywhere(uniform: Any) -> Any:
        return (2 * uniform - 1) * np.float32([2, 2, 0.5, 0.5])

    def act(params: Params, state: jax.Array, uniform: jax.Array) -> jax.Array:
        chances = jax.nn.softmax(actor.apply(params["actor"], state))
        return jnp.sum(chances.cumsum(axis=1)[:, :-1] < uniform[:, None], axis=1)

    def collect(world: Any, params: Params, uniform: jax.Array) -> tuple[Any, Batch]:
        has_begun, state = world
        goes_on = has_begun & (uniform[:, :1] >= restarts)
        state = jnp.where(goes_on, state, anywhere(uniform[:, 1:5]))
        action = act(params, state, uniform[:, 5])
        after, cost = _drift(state, action)
        goal = cost + discount * critic.apply(params["critic"], after)[:, 0]
        return (jnp.array(True), after), (state, action, goal)

    def loss(params: Params, batch: Batch) -> jax.Array:
        state, action, goal = batch
        excess = goal - critic.apply(params["critic"], state)[:, 0]
        logs = jax.nn.log_softmax(actor.apply(params["actor"], state))
        chosen = jnp.take_along_axis(logs, action[:, None], axis=1)[:, 0]
        entropy = -jnp.sum(jnp.exp(logs) * logs, axis=1)
        policy_loss = jax.lax.stop_gradient(excess) * chosen - entropy_bonus * entropy
        return jnp.mean(policy_loss + excess**2 / 2)

    @jax.jit
    def evaluate(params: Params) -> Figures:
        rng = np.random.default_rng(0)
        _, costs = jax.lax.scan(
            lambda state, uniform: _drift(state, act(params, state, uniform)),
            anywhere(rng.random((512, 4), np.float32)),
            rng.random((30, 512), np.float32),
        )
        is_finite = jnp.isfinite(optax.tree.norm(params))
        return {"validation": jnp.where(is_finite, costs.mean(), jnp.inf)}

    world = Environment(lambda _: (jnp.array(False), jnp.zeros((batch, 4))), collect)
    return Problem(
        init,
        lambda rng, shape: rng.random((*shape, 6), np.float32),
        loss,
        evaluate,
        world,
        replicas=8,
    )
