"""Noisy least squares in 20-D, for runs whose updates or parameters are edited."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from optax import projections

STEPS, SEEDS, BATCH = 5000, 5, 16
_rng = np.random.default_rng(0)
FEATURES = _rng.normal(size=(400, 20))
LABELS = FEATURES @ _rng.normal(size=20) + 0.5 * _rng.normal(size=400)
_NORMAL = _rng.normal(size=20)
_BASIS = np.linalg.qr(_rng.normal(size=(20, 5)))[0]

SETS = {
    "orthant": lambda x: x.clip(0),
    "box": lambda x: x.clip(-0.5, 0.5),
    "ball": lambda x: projections.projection_l2_ball(x, 1.5),
    "simplex": projections.projection_simplex,
    "l1 ball": lambda x: projections.projection_l1_ball(x, 3.0),
    "half-space": lambda x: (
        x - (x @ _NORMAL + 9).clip(0) * _NORMAL / (_NORMAL @ _NORMAL)
    ),
    "subspace": lambda x: _BASIS @ (x @ _BASIS),
}


def unchanged(x, *_):
    return x


def loss(x):
    return np.mean((np.float64(x) @ FEATURES.T - LABELS) ** 2, axis=-1) / 2


@functools.cache
def least_loss(projection=unchanged):
    """By projected gradient descent on all rows, at a condition number of about 2."""
    x = np.zeros(20)
    for _ in range(100):
        x = np.float64(projection(x - FEATURES.T @ (FEATURES @ x - LABELS) / 600))
    return loss(x)


def ends(optimizer, edit=unchanged, start=0.0, dtype=jnp.float32):
    """Returns the last x of each seed. The optimizer sees it as two leaves.

    `edit(x, t, key)` comes after each update.
    """
    features, labels = jnp.float32(FEATURES), jnp.float32(LABELS)

    def split(x):
        return [x[:12].astype(dtype), x[12:].astype(dtype)]

    def body(carry, inputs):
        (x, state), (t, key) = carry, inputs
        rows = jax.random.randint(key, (BATCH,), 0, len(labels))
        errors = features[rows] @ jnp.float32(jnp.hstack(x)) - labels[rows]
        grads = split(errors @ features[rows] / BATCH)
        updates, state = optimizer.update(grads, state, x)
        x = jnp.float32(jnp.hstack(optax.apply_updates(x, updates)))
        return (split(edit(x, t, key)), state), None

    def run(key):
        x = split(jnp.full(20, start))
        inputs = jnp.arange(STEPS), jax.random.split(key, STEPS)
        return jnp.hstack(jax.lax.scan(body, (x, optimizer.init(x)), inputs)[0][0])

    return jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), SEEDS))


def excess(optimizer, projection=unchanged, edit=None, **options):
    """The worst seed's loss above the least on the set."""
    found = ends(optimizer, edit or (lambda x, *_: projection(x)), **options)
    return np.max(loss(found)) - least_loss(projection)
