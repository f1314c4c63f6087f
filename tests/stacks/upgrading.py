"""Runs of `auto` that are saved once the step size has grown, in three ways.

    python -m tests.stacks.upgrading FOLDER

It writes the halfway states and, in `endings.json`, where the runs end.
"""

import json
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
from flax import serialization

import vcftrl
from tests.optimizers import example_params, step

HALF = 60

_GROUPS = {"w": vcftrl.auto(2 * HALF), "b": optax.adam(0.1)}
OPTIMIZERS = {
    "bare": vcftrl.auto(weight_decay=0.1),
    "wrapped": optax.apply_if_finite(
        optax.chain(
            optax.clip(5.0),
            optax.partition(_GROUPS, {"w": "w", "b": "b"}),
            vcftrl.track_average(),
        ),
        3,
    ),
    "injected": optax.inject_hyperparams(vcftrl.auto)(2 * HALF),
}


def fresh(name):
    params = example_params()
    return {"params": params, "state": OPTIMIZERS[name].init(params)}


@jax.jit(static_argnums=0)
def advance(name, snapshot, first_step):
    def body(carry, t):
        grads = jax.tree.map(lambda x: x - 20 + jnp.sin(t), carry[0])
        return step(OPTIMIZERS[name], *carry, grads), None

    carry = snapshot["params"], snapshot["state"]
    (params, state), _ = jax.lax.scan(body, carry, first_step + jnp.arange(HALF))
    return {"params": params, "state": state}


def observe(snapshot):
    report = vcftrl.diagnostics(snapshot["state"])._asdict()
    return jax.tree.map(lambda x: x.tolist(), [snapshot["params"], report])


def load_orbax(path):
    """Restores with no target, as NumPy arrays, whichever devices saved them."""
    with ocp.PyTreeCheckpointer() as saver:
        tree = saver.metadata(path).item_metadata.tree
        as_numpy = jax.tree.map(lambda _: ocp.RestoreArgs(np.ndarray), tree)
        return saver.restore(path, restore_args=as_numpy)


LOADERS = {
    "orbax": load_orbax,
    "flax": lambda path: serialization.msgpack_restore(path.read_bytes()),
    "pickle": lambda path: pickle.loads(path.read_bytes()),
}


def save(folder):
    snapshots = {name: advance(name, fresh(name), 0) for name in OPTIMIZERS}
    folder.mkdir(parents=True)
    with ocp.StandardCheckpointer() as saver:
        saver.save(folder / "orbax", snapshots)
    (folder / "flax").write_bytes(serialization.to_bytes(snapshots))
    (folder / "pickle").write_bytes(pickle.dumps(jax.device_get(snapshots)))
    endings = {
        name: {"half": observe(half), "end": observe(advance(name, half, HALF))}
        for name, half in snapshots.items()
    }
    (folder / "endings.json").write_text(json.dumps(endings) + "\n")


if __name__ == "__main__":
    save(Path(sys.argv[1]).resolve())
