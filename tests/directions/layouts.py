"""Compiles a step of `auto_kron` for many CPU devices, on shapes alone.

    python -m tests.directions.layouts SEED CASES

JAX fixes the number of devices when it starts, so this is a program of its own.
"""

import sys

import jax
import numpy as np
import optax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import vcftrl

OPTIMIZER = vcftrl.auto_kron(1000, matrices=True)
MESHES = [(4,), (8,), (32,), (2, 4), (4, 8)]
WIDTH = 256


def step(params, state, grads):
    updates, state = OPTIMIZER.update(grads, state, params)
    return optax.apply_updates(params, updates), state


def placed(shapes, shardings):
    return jax.tree.map(
        lambda x, sharding: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding),
        shapes,
        shardings,
    )


def temporaries(mesh, layers, sides, is_scanned):
    """Returns their bytes on a device, and checks that no sharding changes."""

    def kernel(*shape):
        sharding = NamedSharding(mesh, P(*[None] * (len(shape) - 2), *sides))
        return jax.ShapeDtypeStruct(shape, np.float32, sharding=sharding)

    def block(*layers):
        return {
            "up": kernel(*layers, WIDTH, 4 * WIDTH),
            "out": kernel(*layers, WIDTH, WIDTH),
        }

    params = block(layers) if is_scanned else [block() for _ in range(layers)]
    with jax.set_mesh(mesh):
        init = jax.jit(OPTIMIZER.init).lower(params).compile()
        state = placed(jax.eval_shape(OPTIMIZER.init, params), init.output_shardings)
        donating = jax.jit(step, donate_argnums=(0, 1))
        compiled = donating.lower(params, state, params).compile()
    before = jax.tree.leaves_with_path((params, state))
    after = jax.tree.leaves(compiled.output_shardings)
    for (path, leaf), sharding in zip(before, after, strict=True):
        assert sharding.is_equivalent_to(leaf.sharding, leaf.ndim), (path, sharding)
    return compiled.memory_analysis().temp_size_in_bytes


def check(sizes, axis_type, layers, sides, is_scanned):
    count, names = np.prod(sizes), ("x", "y")[: len(sizes)]
    types, devices = (axis_type,) * len(sizes), jax.devices()[:count]
    mesh = jax.make_mesh(sizes, names, axis_types=types, devices=devices)
    sides = {
        "whole": (None, None),
        "rows": (names, None),
        "columns": (None, names),
        "both": (*names, None)[:2],
    }[sides]
    own, dividing = (
        temporaries(mesh, n, sides, is_scanned)
        for n in (layers, layers + -layers % count)
    )
    assert own < 2 * dividing, (own, dividing)


def cases(seed, count):
    """Yields the setting in which a stack was once gathered whole, then random ones."""
    yield (32,), AxisType.Auto, 22, "rows", True
    rng = np.random.default_rng(seed)
    for _ in range(count - 1):
        sizes = MESHES[rng.integers(len(MESHES))]
        yield (
            sizes,
            [AxisType.Auto, AxisType.Explicit][rng.integers(2)],
            int(rng.integers(1, 12)),
            rng.choice(["whole", "rows", "columns", "both"]),
            np.prod(sizes) > 4 or rng.random() < 0.5,  # many leaves are slow to compile
        )


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 32)
    for case in cases(*map(int, sys.argv[1:])):
        print(case, flush=True)
        check(*case)
