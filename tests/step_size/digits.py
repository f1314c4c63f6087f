"""A 64-32-10 network with ReLU on the digits, and runs of it on several seeds."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import vcftrl
from tests import compiler
from tests.step_size.network import layers

_IMAGES, _LABELS = load_digits(return_X_y=True)
_ORDER = np.random.default_rng(0).permutation(len(_LABELS))
IMAGES, LABELS = np.float32(_IMAGES[_ORDER] / 16), _LABELS[_ORDER]
TRAINED, HELD_OUT = 1400, np.arange(1400, len(LABELS))
SEEDS = np.arange(5)
RECIPES = {
    "auto": vcftrl.auto,
    "auto_kron": vcftrl.auto_kron,
    "auto_muon": vcftrl.auto_muon,
    "autotune": functools.partial(vcftrl.autotune, optax.adam(1.0)),
}


def tower(key):
    return layers(key, {"hidden": (64, 32), "head": (32, 10)})


def features(params, rows):
    hidden = params["hidden"]
    return jax.nn.relu(jnp.asarray(IMAGES)[rows] @ hidden["kernel"] + hidden["bias"])


def logits(params, rows):
    return features(params, rows) @ params["head"]["kernel"] + params["head"]["bias"]


def cross_entropy(outputs, rows):
    labels = jnp.asarray(LABELS)[rows]
    return optax.softmax_cross_entropy_with_integer_labels(outputs, labels).mean()


def loss(params, rows):
    return cross_entropy(logits(params, rows), rows)


def accuracy(outputs):
    return jnp.mean(outputs.argmax(-1) == LABELS[HELD_OUT])


def score(params):
    return accuracy(logits(params, HELD_OUT))


def gradient(params, rows, step):
    return jax.grad(loss)(params, rows)


def train(optimizer, steps, key, start, gradient=gradient, edit=lambda x, *_: x):
    """`gradient` and `edit` take the parameters, the batch's rows and the step."""

    def body(carry, inputs):
        params, state = carry
        updates, state = optimizer.update(gradient(params, *inputs), state, params)
        return (edit(optax.apply_updates(params, updates), *inputs), state), None

    batches = jax.random.randint(key, (steps, 32), 0, TRAINED), jnp.arange(steps)
    return jax.lax.scan(body, (start, optimizer.init(start)), batches)[0]


def over_seeds(run):
    """Returns the results of a function of a key, by seed."""
    runs = jax.jit(jax.vmap(run), compiler_options=compiler.FOR_LONG_RUNS)
    return runs(jax.vmap(jax.random.key)(SEEDS))
