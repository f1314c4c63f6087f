"""Short digests that tell whether a saved run still describes a task and an optimizer.

They hash behaviour, not programs: a few figures, computed in float64 and rounded. So
a new machine or a rewrite with the same results keeps them. A change that the probes
do not reach, such as a rule for a leaf of another name, is missed.
"""

import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.quality.family import Family
from benchmarks.quality.tasks import Task

_PROBE_STEPS = 1000
# A leaf of each kind that the workloads have.
_PROBE_SHAPES = {
    "Embed_0": {"embedding": (7, 4)},
    "Conv_0": {"kernel": (2, 2, 3, 4)},
    "Block_0": {
        "MultiHeadDotProductAttention_0": {
            "query": {"kernel": (4, 2, 2)},
            "out": {"kernel": (2, 2, 4)},
        },
        "LayerNorm_0": {"scale": (4,)},
        "Dense_0": {"kernel": (4, 6), "bias": (6,)},
        "Dense_1": {"lora_a": (6, 2), "lora_b": (2, 4)},
    },
    "Dense_0": {"kernel": (4, 7)},
}


def digest(*parts: object) -> str:
    """Hashes bytes as they are, and anything else by its `repr`."""
    data = b"".join(p if isinstance(p, bytes) else repr(p).encode() for p in parts)
    return hashlib.sha256(data).hexdigest()[:8]


@functools.cache
def of_task(task: Task) -> str:
    """Changes with the data, the initial weights, the model and the loss."""
    if task.source is not None:
        # Pretrained weights vary with the machine's rounding, so fresh ones stand in.
        weights = task.source.model.init(np.random.default_rng(0))
        pretraining = of_task(task.source), task.source.setting
        return digest(of_task(task.starting_from(weights)), *pretraining)

    rng = np.random.default_rng(0)
    params = jax.device_get(task.model.init(rng))
    leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(params)]
    size = sum(np.abs(leaf).sum() for leaf in leaves)
    # Zero weights would hide the layers around them.
    moved = [leaf + 0.1 * rng.standard_normal(leaf.shape) for leaf in leaves]
    params = jax.tree.unflatten(jax.tree.structure(params), moved)
    arrays = jax.tree.leaves((task.splits, task.pretrain_on and task.pretrain_on()))
    batch = tuple(np.asarray(array)[:4] for array in task.splits[0])
    with jax.enable_x64(True):
        outputs, loss = jax.device_get(
            jax.jit(lambda p, b: (task.model.apply(p, b[0]), task.objective(p, b)))(
                params, batch
            )
        )
    return digest(
        *(np.asarray(array, np.float32).tobytes() for array in arrays),
        [leaf.shape for leaf in leaves],
        [f"{value:.3e}" for value in (size, np.abs(outputs).mean(), loss)],
        task.l2,
        task.batch_divisor,
    )


@functools.cache
def _probe(family: Family) -> Callable:
    def run(params: Any, grads: Any, steps: jax.Array, knob: Any) -> Any:
        optimizer = family.build(steps, knob)

        def step(carry: Any, grads: Any) -> tuple[Any, Any]:
            params, state = carry
            updates, state = optimizer.update(grads, state, params)
            return (optax.apply_updates(params, updates), state), updates

        (last, state), moves = jax.lax.scan(
            step, (params, optimizer.init(params)), grads
        )
        shift = jax.tree.map(jnp.subtract, family.final_params(state, last), params)
        # The first steps still tell optimizers apart that overflow later.
        return jax.tree.map(lambda m: m[:20], moves), moves, shift

    return jax.jit(run)


@functools.cache
def of_optimizer(family: Family, knob: Any) -> str:
    """Changes with the optimizer's answer to a fixed sequence of gradients.

    The gradients ignore the parameters, so that no feedback amplifies rounding.
    """
    rng = np.random.default_rng(0)
    time = np.arange(_PROBE_STEPS)

    def gradients(leaf: np.ndarray) -> np.ndarray:
        drift = np.multiply.outer(rng.standard_normal(leaf.shape), np.cos(time / 15))
        noisy = drift + rng.standard_normal(drift.shape)
        return np.moveaxis(noisy * 0.1 * np.exp(np.sin(time / 40)), -1, 0)

    params = jax.tree.map(
        rng.standard_normal, _PROBE_SHAPES, is_leaf=lambda x: isinstance(x, tuple)
    )
    grads = jax.tree.map(gradients, params)
    # One leaf punishes every step, so that a rate learned for it falls behind.
    grads["Block_0"]["Dense_0"]["bias"] = np.outer((-1.0) ** time, np.full(6, 0.01))
    with jax.enable_x64(True):
        trees = jax.device_get(_probe(family)(params, grads, _PROBE_STEPS, knob))
    # On a log scale every leaf counts, however far the others move.
    sizes = [
        sum(np.log(np.abs(leaf).sum() + 1e-100) for leaf in jax.tree.leaves(tree))
        for tree in trees
    ]
    return digest([f"{size:.3f}" for size in sizes])
