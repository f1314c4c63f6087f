"""The optimizers whose costs are measured, and the step that they take."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from optax import contrib

import vcftrl

Build = Callable[[], optax.GradientTransformation]
_STEPS = 10_000


def _kernels(leaves: list[Any]) -> list[Any]:
    """Picks all of a transformer's matrices but the first two, its embeddings."""
    dense = contrib.MuonDimensionNumbers()
    return [dense if i > 1 and np.ndim(x) == 2 else None for i, x in enumerate(leaves)]


def _without_params(blocks: Any) -> optax.GradientTransformation:
    """Algorithm 1 alone, with nothing to follow."""
    init, update = vcftrl.vcftrl(1.0, blocks=blocks)
    return optax.GradientTransformation(init, lambda *given: update(*given[:2]))


OPTIMIZERS: dict[str, Build] = {
    "SGD": lambda: optax.sgd(1e-3),
    "SGD with momentum": lambda: optax.sgd(1e-3, momentum=0.9),
    "Adam": lambda: optax.adam(1e-3),
    "Adam with clipping": lambda: optax.chain(
        optax.clip_by_global_norm(1.0), optax.adam(1e-3)
    ),
    "Prodigy": contrib.prodigy,
    "COCOB": contrib.cocob,
    "mechanize(adam)": lambda: contrib.mechanize(optax.adam(1.0)),
    "Muon": lambda: contrib.muon(1e-3, muon_weight_dimension_numbers=_kernels),
    "vcftrl": lambda: vcftrl.vcftrl(1.0),
    "vcftrl, no params": lambda: _without_params("global"),
    "vcftrl, by leaf": lambda: _without_params("leaf"),
    "vcftrl, by coordinate": lambda: _without_params("coordinate"),
    "parameter_free": lambda: vcftrl.parameter_free(_STEPS),
    "auto": lambda: vcftrl.auto(_STEPS),
    "autotune(adam)": lambda: vcftrl.autotune(optax.adam(1.0), _STEPS),
    "auto_muon": lambda: vcftrl.auto_muon(_STEPS, matrices=_kernels),
    "auto_kron": lambda: vcftrl.auto_kron(_STEPS, matrices=_kernels),
}
# Those that are measured for accelerators, in a step and over many seeds.
ON_TRANSFORMERS = (
    *("Adam", "Adam with clipping", "Prodigy", "COCOB", "mechanize(adam)", "Muon"),
    *("vcftrl", "parameter_free", "auto", "autotune(adam)", "auto_kron"),
)
ON_MANY_SEEDS = (
    *("SGD", "Adam", "Prodigy", "COCOB", "mechanize(adam)"),
    *("vcftrl", "parameter_free", "auto", "autotune(adam)"),
)


def step_of(optimizer: optax.GradientTransformation) -> Callable[[Any, Any], Any]:
    """Maps the parameters with the state, and a gradient, to the next such pair."""

    def step(carry: Any, grads: Any) -> Any:
        updates, state = optimizer.update(grads, carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    return step


def start_of(optimizer: optax.GradientTransformation) -> Callable[[Any], Any]:
    """Maps the parameters to a first pair that may be donated."""
    # Prodigy's fresh state aliases the parameters, which donation refuses.
    return lambda params: jax.tree.map(jnp.copy, (params, optimizer.init(params)))
