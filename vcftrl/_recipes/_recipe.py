"""Hands a direction to `autotune`, with weight decay."""

from typing import Any

import optax

from vcftrl._leaf_kinds import _choice
from vcftrl._numerics import _leaves
from vcftrl._numerics._leaves import Tree
from vcftrl._numerics._report import refuse_if_retired
from vcftrl._recipes import _weight_decay
from vcftrl._step_size import _state
from vcftrl._step_size._autotune import autotune


def recipe(
    name: str,
    direction: optax.GradientTransformation,
    direction_state: type,
    *,
    weight_decay: Any,
    weight_decay_mask: Any,
    max_step_size: Any,
    matrices: Any = None,
    **options: Any,
) -> optax.GradientTransformationExtraArgs:
    """Returns `autotune(chain(direction, weight decay, scale(-1)), **options)`."""
    _weight_decay.check(weight_decay)

    def tuned(
        like: Tree, decay: optax.GradientTransformation, cap: Any
    ) -> optax.GradientTransformationExtraArgs:
        base = optax.chain(direction, decay, optax.scale(-1))
        return autotune(_with_complex_leaves(base, like), max_step_size=cap, **options)

    tuned(
        None, optax.identity(), max_step_size
    )  # so that a bad option is reported at once

    def init(params: optax.Params) -> _state.AutotuneState:
        params = _leaves.checked_params(params)
        state = tuned(params, optax.identity(), max_step_size).init(params)
        kinds = _state.kinds_of(_choice.roles(params, matrices))
        return state._replace(kinds=0 * state.kinds + kinds)

    def update(
        updates: optax.Updates,
        state: Any,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, _state.AutotuneState]:
        refuse_if_retired(state)
        parts = getattr(state, "base_state", None)
        if not (type(parts) is tuple and isinstance(parts[0], direction_state)):
            raise TypeError(
                f"This state was not made by {name}. To change optimizers, call the "
                "new one's init on the current parameters."
            )
        decay, cap = _weight_decay.in_this_step(
            weight_decay, weight_decay_mask, max_step_size, state, params
        )
        return tuned(updates, decay, cap).update(updates, state, params)

    return optax.GradientTransformationExtraArgs(init, update)


def _with_complex_leaves(
    base: optax.GradientTransformation, like: Tree
) -> optax.GradientTransformation:
    """`autotune` shows a complex vector as pairs, which would pass for a matrix."""

    def joined(tree: Tree) -> Tree:
        return None if tree is None else _leaves.complex_like(tree, like)

    return optax.GradientTransformation(
        lambda params: base.init(joined(params)),
        lambda grads, state, params=None: base.update(
            joined(grads), state, joined(params)
        ),
    )
