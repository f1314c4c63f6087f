"""Hands a direction to `autotune`, with weight decay."""

from typing import Any

import optax

from vcftrl._numerics import _leaves
from vcftrl._numerics._report import refuse_if_retired
from vcftrl._recipes import _weight_decay
from vcftrl._step_size import _autotune


def recipe(
    name: str,
    direction: optax.GradientTransformation,
    direction_state: type,
    *,
    weight_decay: Any,
    weight_decay_mask: Any,
    **options: Any,
) -> optax.GradientTransformationExtraArgs:
    """Returns `autotune(chain(direction, weight decay, scale(-1)), **options)`."""
    _weight_decay.check(weight_decay)
    base = optax.chain(direction, _weight_decay.DECAY, optax.scale(-1))
    # As real pairs, a complex vector would pass for a matrix.
    tuned = _autotune.around(base, shown=_leaves.complex_like, **options)

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, optax.OptState]:
        refuse_if_retired(state)
        parts = getattr(state, "base_state", None)
        if not (type(parts) is tuple and isinstance(parts[0], direction_state)):
            raise TypeError(
                f"This state was not made by {name}. To change optimizers, call the "
                "new one's init on the current parameters."
            )
        optimized = _leaves.required(params, state.path.anchor, name)
        strengths = _weight_decay.strengths(
            weight_decay, weight_decay_mask, state, params, optimized
        )
        return tuned.update(updates, state, params, strengths=strengths)

    return optax.GradientTransformationExtraArgs(tuned.init, update)
