"""Bytes of state for each parameter of a large language model, from shapes alone.

python -m benchmarks.speed.memory
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax

import vcftrl
from benchmarks.reports.markdown import table

_STEPS = 10_000
# Each is given a `mu_dtype`, which the paper's two have no use for.
_OPTIMIZERS = {
    "AdamW": functools.partial(optax.adamw, 1e-3),
    "`vcftrl`": lambda mu_dtype: vcftrl.vcftrl(1.0),
    "`parameter_free`": lambda mu_dtype: vcftrl.parameter_free(_STEPS),
    "`auto_kron`": functools.partial(vcftrl.auto_kron, _STEPS),
    "`auto_muon`": functools.partial(vcftrl.auto_muon, _STEPS),
    "`scale_by_kron`": vcftrl.scale_by_kron,
    "`autotune(adamw)`": lambda mu_dtype: vcftrl.autotune(
        optax.adamw(1.0, mu_dtype=mu_dtype), _STEPS
    ),
}


def language_model(dtype: Any) -> Any:
    """Returns the shapes of TinyLlama's 1.1 billion parameters."""

    def leaf(*shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, dtype)

    width, hidden, shared, tokens = 2048, 5632, 256, 32_000
    layer = {
        **{name: leaf(width, width) for name in ("query", "out")},
        **{name: leaf(width, shared) for name in ("key", "value")},
        **{name: leaf(width, hidden) for name in ("gate", "up")},
        **{name: leaf(width) for name in ("attention_norm", "mlp_norm")},
        "down": leaf(hidden, width),
    }
    ends = {"embedding": leaf(tokens, width), "head": leaf(width, tokens)}
    return ends | {"layers": [layer] * 22, "norm": leaf(width)}


def bytes_per_parameter(optimizer: optax.GradientTransformation, params: Any) -> float:
    """Counts the state."""
    state = jax.tree.leaves(jax.eval_shape(optimizer.init, params))
    return sum(x.size * x.dtype.itemsize for x in state) / optax.tree.size(params)


def main() -> None:
    """Prints a row for each optimizer."""
    cases = [(w, mu) for w in ("float32", "bfloat16") for mu in (None, jnp.bfloat16)]

    def row(name: str) -> list[str]:
        sizes = (
            bytes_per_parameter(_OPTIMIZERS[name](mu_dtype=mu), language_model(weights))
            for weights, mu in cases
        )
        return [name, *(f"{size:.1f}" for size in sizes)]

    header = ["with `mu_dtype=bfloat16`" if mu else f"{w} weights" for w, mu in cases]
    print(table(["optimizer", *header], map(row, _OPTIMIZERS)))


if __name__ == "__main__":
    main()
