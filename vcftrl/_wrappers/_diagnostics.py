"""Finds our optimizer inside a state, and asks it about the run so far."""

from __future__ import annotations

import functools
from typing import Any

import jax
import optax

from vcftrl._numerics._report import (
    Diagnostics,
    Reporter,
    RetiredState,
    refuse_if_retired,
)
from vcftrl._numerics._search import find_state


def diagnostics(state: optax.OptState) -> Diagnostics:
    """Reads the diagnostics of the vcftrl optimizer inside an optimizer state.

    It works under `jax.jit`. For a state batched by `jax.vmap`, each field has the
    batch's shape.

    Args:
        state: A state with one of this package's optimizers anywhere inside.

    Raises:
        ValueError: If there is none, or more than one.

    Examples:
        >>> import jax.numpy as jnp, vcftrl
        >>> optimizer = vcftrl.vcftrl(grad_bound=1.0)
        >>> state = optimizer.init(jnp.zeros(2))
        >>> _, state = optimizer.update(jnp.array([3.0, 4.0]), state)
        >>> report = vcftrl.diagnostics(state)
        >>> print(report.max_grad_norm, report.clipped_steps)
        5.0 1
    """
    return _ask("report", _find(state))


def learning_rate(state: optax.OptState) -> jax.Array:
    """Returns the rate of the latest step, with its decay: the number to log.

    It is `Diagnostics.effective_step_size`, which for a recipe is multiplied by the
    factor from the decay or the schedule. That gives 0 before the first update and,
    with the built-in decay, for any update after `total_steps`. It works under
    `jax.jit` and `jax.vmap`, and on a batched state.

    Args:
        state: A state with one of this package's optimizers anywhere inside.

    Raises:
        ValueError: If there is none, or more than one.

    Examples:
        >>> import jax.numpy as jnp, vcftrl
        >>> optimizer = vcftrl.auto(total_steps=2)
        >>> state = optimizer.init(jnp.zeros(2))
        >>> for _ in range(3):
        ...     _, state = optimizer.update(jnp.ones(2), state, jnp.zeros(2))
        ...     print(f"{vcftrl.learning_rate(state):.1e}")
        3.0e-05
        9.0e-05
        0.0e+00
    """
    return _ask("learning_rate", _find(state))


def learning_rates(state: optax.OptState) -> dict[str, jax.Array]:
    """Is `learning_rate` for each kind of leaf. The kinds share one learned rate.

    For `auto_kron`, `auto_muon`, `autotune` and `auto` the keys are `"matrices"`,
    `"embeddings"`, `"heads"` and `"vectors"`. They differ only by the kind's largest
    entry of `multipliers`, and a kind that the tree lacks has 0. For any other
    optimizer the only key is `"all"`.

    Args:
        state: A state with one of this package's optimizers anywhere inside.

    Raises:
        ValueError: If there is none, or more than one.

    Examples:
        >>> import jax.numpy as jnp, vcftrl
        >>> optimizer = vcftrl.auto_muon(total_steps=100)
        >>> params = {"embedding": jnp.ones((5, 2)), "bias": jnp.ones(2)}
        >>> _, state = optimizer.update(params, optimizer.init(params), params)
        >>> for kind, rate in vcftrl.learning_rates(state).items():
        ...     print(f"{kind}: {rate:.0e}")
        embeddings: 2e-05
        heads: 0e+00
        matrices: 0e+00
        vectors: 2e-05
    """
    found = _find(state)
    if hasattr(found, "learning_rates"):
        return _ask("learning_rates", found)
    return {"all": _ask("learning_rate", found)}


def _find(state: optax.OptState) -> Any:
    # A retired state holds a `Reporter` too: its learner, which is not the run.
    found = find_state(state, (Reporter, RetiredState), "a vcftrl optimizer")
    refuse_if_retired(found)
    return found


@functools.partial(jax.jit, static_argnums=0)
def _ask(method: str, state: Reporter) -> Any:
    read = getattr(type(state), method)
    # Every state has a scalar, so the axes that all its arrays have are the batch's.
    for _ in range(min(leaf.ndim for leaf in jax.tree.leaves(state))):
        read = jax.vmap(read)
    return read(state)
