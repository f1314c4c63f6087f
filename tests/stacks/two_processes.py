"""One of two processes that train a sharded model together, over loopback.

python -m tests.stacks.two_processes PORT PROCESS_ID OUTPUT ROW ...
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

from tests.optimizers import ROWS, step


def train(optimizer, place, steps=20):
    """Trains a two-layer network; `place` puts an array on the devices."""
    rng = np.random.default_rng(0)
    # Whitening amplifies the rounding of sums that devices take in another order, to
    # about 1e-5 in float32. So this is in float64, with a kernel of full rank.
    x, y, hidden, output = (
        rng.normal(size=shape) / 2 for shape in [(16, 4), 16, (4, 4), 4]
    )
    params = {"hidden": place(hidden, P(None, "x")), "output": place(output, P("x"))}
    batch = place(x, P("x")), place(y, P("x"))

    @jax.jit
    def train_step(params, state, x, y):
        def loss(p):
            return jnp.mean((jnp.tanh(x @ p["hidden"]) @ p["output"] - y) ** 2)

        return step(optimizer, params, state, jax.grad(loss)(params))

    state = optimizer.init(params)
    for _ in range(steps):
        params, state = jax.block_until_ready(train_step(params, state, *batch))
    return params["hidden"]


def main(port, process_id, output, *names):
    address = f"127.0.0.1:{port}"
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        address, 2, int(process_id), coordinator_bind_address=address
    )
    mesh = jax.make_mesh((4,), ("x",), axis_types=(AxisType.Auto,))

    def place(array, spec):
        sharding = NamedSharding(mesh, spec)
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    results = {}
    for name in names:
        weights = train(ROWS[name](), place)
        assert not weights.is_fully_addressable
        results[name] = multihost_utils.process_allgather(weights, tiled=True)
    np.savez(output, **results)
    jax.distributed.shutdown()


if __name__ == "__main__":
    main(*sys.argv[1:])
