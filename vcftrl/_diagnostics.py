"""Finds our optimizer inside a state, and asks it about the run so far."""

import jax
import optax

from vcftrl._numerics._search import find_state
from vcftrl._report import Diagnostics, Reporter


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
    return _report(find_state(state, (Reporter,), "a vcftrl optimizer"))


@jax.jit
def _report(state: Reporter) -> Diagnostics:
    read = type(state).report
    # Every state has a scalar, so the axes that all its arrays have are the batch's.
    for _ in range(min(leaf.ndim for leaf in jax.tree.leaves(state))):
        read = jax.vmap(read)
    return read(state)
