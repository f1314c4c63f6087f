"""A small regression network, what may happen to its run, and tuned AdamW on it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import vcftrl
from tests import compiler

SEEDS = np.arange(7)
LAYERS = {"Dense_0": (8, 16), "Dense_1": (16, 16), "head": (16, 2)}
_RNG = np.random.default_rng(0)
_TEACHER = _RNG.normal(size=(8, 16)) / 8**0.5, _RNG.normal(size=(16, 2)) / 4
_HELD_OUT = _RNG.normal(size=(2048, 10)).astype(np.float32)
_EXAMPLES = _RNG.normal(size=(2**16, 10)).astype(np.float32)


class Change(NamedTuple):
    """What happens to the network's run, as numbers that share a compilation."""

    steps: int = 1000
    horizon: int = 0  # the `total_steps` that is declared, if it is another
    weighted_from: int = 0  # the loss has weight 0 until then
    body_from: int = 0  # and here only the head has a gradient
    is_normed: bool = False
    weight_decay: float = 0.0
    start_scale: float = 1.0  # of the kernels
    scales: tuple = (1.0, 1.0, 1.0)  # of each layer's updates, after the optimizer
    shift: float = 0.0  # of the targets, which a scalar beside the network must match
    temperature: float = 0.0  # the slope of the loss in another, which never turns
    since: int = 500  # the rest holds from this step on
    loss_scale: float = 1.0
    batch: int = 16
    first_inputs: float = 1.0  # their scale before that, as in a curriculum
    is_new_task: bool = False
    kept: tuple = (1.0, 1.0, 1.0)  # of each kernel in that step; the rest is drawn anew


def errors(params, draws, change, is_before=False):
    """Each example's squared error on 8-16-16-2 with tanh. The floor is 0.01."""
    x = draws[:, :8] * jnp.where(is_before, change.first_inputs, 1)
    sign = jnp.where(is_before & change.is_new_task, -1, 1)
    targets = sign * jnp.tanh(x @ _TEACHER[0]) @ _TEACHER[1] + 0.1 * draws[:, 8:]
    for name in ("Dense_0", "Dense_1"):
        x = x @ params[name]["kernel"] + params[name]["bias"]
        x = jnp.tanh(jnp.where(change.is_normed, jax.nn.standardize(x), x))
    outputs = x @ params["head"]["kernel"] + params["head"]["bias"]
    missing = jnp.where(change.shift == 0, 0, change.shift - params["shift"])
    return jnp.mean((outputs - targets - missing) ** 2, axis=1)


def layers(key, shapes, scale=1.0):
    keys = jax.random.split(key, len(shapes))
    return {
        name: {
            "kernel": scale * jax.random.normal(key, (m, n)) / m**0.5,
            "bias": jnp.zeros(n),
        }
        for key, (name, (m, n)) in zip(keys, shapes.items(), strict=True)
    }


def train(optimizer, change, seed):
    """Returns the last parameters and state."""
    start = layers(jax.random.key(seed), LAYERS, change.start_scale)
    start |= {"shift": jnp.zeros(()), "temperature": jnp.zeros(())}
    other = layers(jax.random.key(seed + 100), LAYERS)

    def body(t, carry):
        (params, state), is_before = carry, t < change.since
        first = (9973 * seed + 61 * t) % (len(_EXAMPLES) - 32)
        draws = jax.lax.dynamic_slice_in_dim(_EXAMPLES, first, 32)
        weight = (t >= change.weighted_from) * jnp.where(
            is_before, 1, change.loss_scale
        )
        is_used = jnp.arange(32) < jnp.where(is_before, 16, change.batch)

        def loss(params):
            error = errors(params, draws, change, is_before).mean(where=is_used)
            return weight * error + change.temperature * params["temperature"]

        grads = jax.grad(loss)(params)
        grads = optax.tree.scale(t >= change.body_from, grads) | {"head": grads["head"]}
        updates, state = optimizer.update(grads, state, params)
        for name, scale, kept in zip(LAYERS, change.scales, change.kept, strict=True):
            updates[name] = optax.tree.scale(scale, updates[name])
            towards = other[name]["kernel"] - params[name]["kernel"]
            updates[name]["kernel"] += (t == change.since) * (1 - kept) * towards
        return optax.apply_updates(params, updates), state

    return jax.lax.fori_loop(0, change.steps, body, (start, optimizer.init(start)))


@jax.jit(static_argnums=0, compiler_options=compiler.FOR_LONG_RUNS)
def runs(build, change, *arguments):
    """Returns each seed's held-out error, and its last parameters and state."""
    optimizer = build(
        jnp.maximum(change.steps, change.horizon), change.weight_decay, *arguments
    )

    def run(seed):
        params, state = train(optimizer, change, seed)
        return errors(params, _HELD_OUT, change).mean(), params, state

    return jax.vmap(run)(SEEDS)


def held_out_error(optimizer, change, seed):
    return errors(train(optimizer, change, seed)[0], _HELD_OUT, change).mean()


def median_error(build, change, *arguments):
    return np.median(runs(build, change, *arguments)[0])


def _recipe(factory):
    return lambda steps, decay=0.0, multipliers=None, **options: factory(
        steps, weight_decay=decay, multipliers=multipliers, **options
    )


def _autotune(steps, weight_decay, **options):
    return vcftrl.autotune(
        optax.adamw(1.0, weight_decay=weight_decay), steps, **options
    )


RECIPES = {
    "auto": _recipe(vcftrl.auto),
    "auto_kron": _recipe(vcftrl.auto_kron),
    "auto_muon": _recipe(vcftrl.auto_muon),
    "autotune": _recipe(_autotune),
}
ONES = dict.fromkeys([*LAYERS, "shift", "temperature"], 1.0)


def error_of(recipe, change, **factors):
    """Always gives multipliers, so that one compilation serves every test."""
    return median_error(recipe, change, ONES | factors)


def adamw(steps, decay, rate):
    def rates(t):
        return rate * jnp.minimum((t + 1) / (0.1 * steps), (steps - t) / (0.9 * steps))

    return optax.adamw(rates, weight_decay=decay)


@functools.cache
def tuned_adamw(change):
    rates = (3e-3, 0.01, 0.03, 0.1) + (0.3, 1.0, 3.0) * (change.shift > 0)
    return min(median_error(adamw, change, rate) for rate in rates)
