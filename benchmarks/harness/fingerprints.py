"""A few figures that tell whether saved runs still describe a workload or an optimizer.

They measure behaviour, not programs, so a new machine or a rewrite with the same
results keeps them. A change that the probes do not reach is missed.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import vcftrl
from benchmarks.harness.method import Family, Knobs
from benchmarks.harness.training import fit
from benchmarks.harness.workload import Figures, Params, Workload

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
_SQUARE_SHAPES = {"Block_0": {"Dense_0": {"kernel": (6, 6), "bias": (6,)}}}


def matches(
    saved: Figures | None,
    current: Figures,
) -> bool:
    """Whether the two have the same figures, up to rounding."""
    return (saved or {}).keys() == current.keys() and all(
        np.isclose(saved[name], current[name], 2e-4, 0) for name in current
    )


def _observer(*_: Any) -> optax.GradientTransformation:
    """Moves nothing, so that no feedback amplifies rounding."""

    def init(params: Params) -> Figures:
        def rows(leaf: jax.Array, axes: Any) -> int:
            return np.take(leaf.shape, axes.reduction_axis).prod() if axes else 0

        # The rivals take their matrices from this choice too.
        sides = jax.tree.map(rows, params, vcftrl.matrix_axes(params))
        return {
            "parameters": optax.tree.size(params),
            "matrix rows": sum(jax.tree.leaves(sides)),
            "norm": optax.tree.norm(params),
            "gradient norms": jnp.zeros(()),
        }

    def update(grads: Params, state: Figures, params: Params = None) -> Any:
        norms = state["gradient norms"] + optax.tree.norm(grads)
        return optax.tree.zeros_like(grads), state | {"gradient norms": norms}

    return optax.GradientTransformation(init, update)


_OBSERVER = Family("observer", _observer, extras=dict)


@functools.cache
def of_workload(workload: Workload) -> Figures:
    """Changes with the data, the first weights, the model, the loss and the score."""
    problem = workload.stand_in() if workload.stand_in else workload.problem
    setting = workload.setting._replace(steps=10)
    ends, figures = fit(problem, _OBSERVER, Knobs(), setting, 0)
    figures["score"] = problem.evaluate(ends[0])[workload.score]
    del figures["seconds"]
    return {name: float(f"{np.mean(value):.8g}") for name, value in figures.items()}


@functools.cache
def of_family(family: Family) -> Figures:
    """Changes with the answer, in float64, to gradients that ignore the parameters."""
    rng, time = np.random.default_rng(0), np.arange(_PROBE_STEPS)

    def gradients(leaf: np.ndarray) -> np.ndarray:
        drift = np.multiply.outer(rng.standard_normal(leaf.shape), np.cos(time / 15))
        noisy = drift + rng.standard_normal(drift.shape)
        return np.moveaxis(noisy * 0.1 * np.exp(np.sin(time / 40)), -1, 0)

    def run(params: Params, grads: Params) -> dict[str, Params]:
        optimizer = family.build(_PROBE_STEPS, family.typical)

        def step(carry: Any, grads: Params) -> tuple[Any, Params]:
            params, state = carry
            updates, state = optimizer.update(grads, state, params)
            return (optax.apply_updates(params, updates), state), updates

        start = params, optimizer.init(params)
        (last, state), moves = jax.lax.scan(step, start, grads)
        shift = optax.tree.sub(family.final_params(state, last), params)
        # The first steps still tell optimizers apart that overflow later.
        first = jax.tree.map(lambda leaf: leaf[:20], moves)
        return {"first steps": first, "all steps": moves, "displacement": shift}

    shapes = _SQUARE_SHAPES if family.needs_full_rank else _PROBE_SHAPES
    params = jax.tree.map(
        rng.standard_normal, shapes, is_leaf=lambda x: isinstance(x, tuple)
    )
    grads = jax.tree.map(gradients, params)
    # One leaf punishes every step, so that a rate learned for it falls behind.
    grads["Block_0"]["Dense_0"]["bias"] = np.outer((-1.0) ** time, np.full(6, 0.01))
    with jax.enable_x64(True):
        trees = jax.device_get(jax.jit(run)(params, grads))

    def size(tree: Params) -> float:
        # In a geometric mean every leaf counts, however far the others move.
        logs = [np.log(np.abs(leaf).sum() + 1e-100) for leaf in jax.tree.leaves(tree)]
        return float(f"{np.exp(np.nan_to_num(np.mean(logs), nan=np.inf)):.8g}")

    return {name: size(tree) for name, tree in trees.items()}
