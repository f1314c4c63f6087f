"""A short run of every optimizer that can be saved halfway and resumed.

    python -m tests.compat.checkpointing FOLDER

That resumes what `save` wrote there. The two write where the run ends, as `saved.json`
and `resumed.json`.
"""

import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import optax
import orbax.checkpoint as ocp

import vcftrl
from tests.optimizers import ROWS, example_params, step

OPTIMIZERS = {name: row() for name, row in ROWS.items()} | {
    "auto-no-horizon": vcftrl.auto(weight_decay=0.1),
    "linearithmic": vcftrl.rescaled_ftrl(vcftrl.regularizers.linearithmic(), 0.125),
    "averaged": optax.chain(ROWS["global"](), vcftrl.track_average()),
}


def fresh(name):
    params = example_params()
    return {"params": params, "state": OPTIMIZERS[name].init(params)}


@jax.jit(static_argnums=0)
def advance(name, snapshot, first_step, steps):
    def body(t, carry):
        grads = jax.tree.map(lambda x: x - 2 + jnp.sin(t + 3 * x), carry[0])
        return step(OPTIMIZERS[name], *carry, grads)

    carry = snapshot["params"], snapshot["state"]
    params, state = jax.lax.fori_loop(first_step, first_step + steps, body, carry)
    return {"params": params, "state": state}


def restore(folder, names):
    with ocp.StandardCheckpointer() as saver:
        return saver.restore(folder / "orbax", {name: fresh(name) for name in names})


def finish(name, snapshot):
    """Returns what a user can observe after the second half of the run."""
    snapshot = advance(name, snapshot, 10, 10)
    seen = {"params": snapshot["params"]}
    seen["diagnostics"] = vcftrl.diagnostics(snapshot["state"])._asdict()
    if name == "averaged":
        seen["average"] = vcftrl.averaged_params(snapshot["state"])
    return jax.tree.map(lambda x: x.tolist(), seen)


def write_endings(path, snapshots):
    lines = [f'"{n}": {json.dumps(finish(n, s))}' for n, s in snapshots.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def save(folder):
    snapshots = {name: advance(name, fresh(name), 0, 10) for name in OPTIMIZERS}
    with ocp.StandardCheckpointer() as saver:
        saver.save(folder / "orbax", snapshots)
    (folder / "orbax" / "commit_success.txt").write_text("")  # it names the folder
    write_endings(folder / "saved.json", snapshots)


def resume(folder):
    write_endings(folder / "resumed.json", restore(folder, OPTIMIZERS))


if __name__ == "__main__":
    resume(Path(sys.argv[1]).resolve())
