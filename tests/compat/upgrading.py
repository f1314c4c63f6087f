"""Runs that are saved once the step size has grown, in three ways.

`save` writes the halfway states, their pickled diagnostics, the next updates, and where
the runs end.
"""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
from flax import serialization

import vcftrl
from tests.compat import checkpointing
from tests.optimizers import example_params, step

HALF = 60
# Few, since a recipe that reaches its minimizer amplifies each compiler's rounding.
STEPS_ON = 15

_GROUPS = {"w": vcftrl.auto(2 * HALF), "b": optax.adam(0.1)}
AROUND_AUTO = {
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


_MUON = vcftrl.auto_muon(2 * HALF)
_BOXED = {
    "embeddings": {"weight": [(7, 4)]},
    "layers": {
        "norm": {"weight": [(2, 4)]},
        "q_proj": {"weight": [(2, 2, 3, 4)]},
        "up": {"weight": [(2, 6, 4)]},
    },
    "lm_head": {"weight": [(7, 4)]},
}
# Trees whose leaves the rules of format 3 sorted wrongly, each with its optimizer.
MISSORTED = {
    "dotted": (_MUON, {"conv.weight": (4, 2, 3, 3), "fc.weight": (3, 4)}),
    "boxed": (optax.chain(optax.clip(50.0), _MUON, vcftrl.track_average()), _BOXED),
    "boxed-autotune": (vcftrl.autotune(optax.adam(1.0), 2 * HALF), _BOXED),
    "partitioned": (
        optax.partition(
            {"muon": _MUON, "adam": optax.adam(0.1)},
            {"Dense_0": "muon", "Dense_1": "muon", "head": "adam"},
        ),
        {
            "Dense_0": {"kernel": (3, 4)},
            "Dense_1": {"kernel": (4, 5)},
            "head": {"kernel": (5, 2)},
        },
    ),
}
KRON = {
    "auto_kron": checkpointing.OPTIMIZERS["auto_kron"],
    "boxed-kron": vcftrl.auto_kron(2 * HALF, weight_decay=0.01),
}
OPTIMIZERS = (
    AROUND_AUTO
    | checkpointing.OPTIMIZERS
    | {name: optimizer for name, (optimizer, _) in MISSORTED.items()}
    | KRON
)
_SHAPES = {name: shapes for name, (_, shapes) in MISSORTED.items()}
_SHAPES["boxed-kron"] = _BOXED


def fresh(name):
    params = example_params()
    if name in _SHAPES:
        rng = np.random.default_rng(0)
        params = jax.tree.map(
            lambda shape: jnp.asarray(rng.normal(20, 10, shape), jnp.float32),
            _SHAPES[name],
            is_leaf=lambda node: type(node) is tuple,
        )
    return {"params": params, "state": OPTIMIZERS[name].init(params)}


def gradient(params, t):
    return jax.tree.map(lambda x: x - 20 + jnp.sin(t), params)


@jax.jit(static_argnums=0)
def advance(name, snapshot, first_step, steps):
    def body(t, carry):
        return step(OPTIMIZERS[name], *carry, gradient(carry[0], t))

    carry = snapshot["params"], snapshot["state"]
    params, state = jax.lax.fori_loop(first_step, first_step + steps, body, carry)
    return {"params": params, "state": state}


def observe(snapshot):
    report = vcftrl.diagnostics(snapshot["state"])._asdict()
    return jax.tree.map(lambda x: x.tolist(), [snapshot["params"], report])


def vector(params):
    """Joins the leaves, which JSON has as nested lists."""
    leaves = jax.tree.leaves(params, is_leaf=lambda node: type(node) is list)
    return np.concatenate([np.ravel(leaf) for leaf in leaves]).astype(float)


def write_next_updates(folder, snapshots):
    """A later release may learn other rates, but must take these directions."""

    def leaves(name, params, state):
        updates, _ = OPTIMIZERS[name].update(gradient(params, HALF), state, params)
        return [leaf.tolist() for leaf in jax.tree.leaves(updates)]

    found = {name: leaves(name, **snapshot) for name, snapshot in snapshots.items()}
    (folder / "next_updates.json").write_text(json.dumps(found) + "\n")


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
    snapshots = {name: advance(name, fresh(name), 0, HALF) for name in OPTIMIZERS}
    folder.mkdir(parents=True)
    with ocp.StandardCheckpointer() as saver:
        saver.save(folder / "orbax", snapshots)
    (folder / "orbax" / "commit_success.txt").write_text("")  # it names the folder
    (folder / "flax").write_bytes(serialization.to_bytes(snapshots))
    (folder / "pickle").write_bytes(pickle.dumps(jax.device_get(snapshots)))
    reports = {name: vcftrl.diagnostics(x["state"]) for name, x in snapshots.items()}
    (folder / "diagnostics").write_bytes(pickle.dumps(jax.device_get(reports)))
    write_next_updates(folder, snapshots)
    endings = {
        name: {
            "half": observe(half),
            "steps": STEPS_ON,
            "end": observe(advance(name, half, HALF, STEPS_ON)),
        }
        for name, half in snapshots.items()
    }
    (folder / "endings.json").write_text(json.dumps(endings) + "\n")
