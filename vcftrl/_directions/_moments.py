"""What the matrix directions share: a gradient in units of each leaf's usual norm."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike, DTypeLike

from vcftrl._directions._whitening._stacks import Axes
from vcftrl._numerics import _blocks, _gradients, _leaves
from vcftrl._numerics._leaves import Tree

MATRIX_RMS = 0.2  # about that of Adam's updates
SECOND_MOMENT = 0.99
LARGEST_NORM = 10  # times the usual one
_WINDOW_PARTS = 16  # that spans about one such part of the steps so far


def check_dtype(mu_dtype: Any) -> None:
    """Raises unless a first moment can be kept in it."""
    names = "bfloat16", "float16", "float32", "float64"
    if not (mu_dtype is None or _name(mu_dtype) in names):
        raise TypeError(
            f"mu_dtype must be None or one of {', '.join(names)}; got {mu_dtype!r}. "
            "Under optax.inject_hyperparams, give static_args='mu_dtype'."
        )


def _name(dtype: Any) -> str | None:
    try:
        return None if isinstance(dtype, jax.Array) else jnp.dtype(dtype).name
    except TypeError:
        return None


def zeros(axes: Axes, mu_dtype: DTypeLike | None, params: Tree) -> tuple[Tree, Tree]:
    """Returns both moments. A matrix has no second one."""
    first = optax.tree.cast(_leaves.working_zeros(params), mu_dtype)
    leaves, structure = jax.tree.flatten(_leaves.widened(first))
    second = [
        leaf if sides is None else optax.MaskedNode()
        for sides, leaf in zip(axes, leaves, strict=True)
    ]
    return first, jax.tree.unflatten(structure, second)


def lacks_second(first: Tree, second: Tree) -> list[bool]:
    """Returns a flag for each leaf of the first moment."""
    structure: Any = jax.tree.structure(first)
    # Flax's bytes bring a `MaskedNode` back as an empty dictionary.
    return [not jax.tree.leaves(x) for x in structure.flatten_up_to(second)]


def normalized(
    grads: Tree, usual: jax.Array, done: jax.Array, most: ArrayLike = LARGEST_NORM
) -> tuple[Tree, jax.Array, jax.Array]:
    """Divides each leaf by its usual norm, or so that its norm is `most`.

    It also returns the new usual norms, and whether the squared norm was finite. If
    not, the gradient becomes 0 and they stay as they were.
    """
    norms = _blocks.norms("leaf", jax.lax.stop_gradient(grads))
    is_good = jnp.isfinite(jnp.sum(norms * norms))
    norms = jnp.where(is_good, norms, 0)
    old = jnp.where(usual == 0, norms, usual)
    mixing = _WINDOW_PARTS / (done.astype(norms.dtype) + _WINDOW_PARTS)
    seen = jnp.minimum(norms, LARGEST_NORM * old)
    new = _blocks.hypot(jnp.sqrt(1 - mixing) * old, jnp.sqrt(mixing) * seen)
    # Dividing by its own norm would silence the rare large gradients of a small batch,
    # and so change where the run ends.
    divisors = jnp.maximum(new, norms / most)
    scales = jnp.where(norms > 0, 1 / _gradients.infinite_if_zero(divisors), 0)
    # Selecting keeps out NaN, also as the derivative of a later norm at 0.
    grads = jax.tree.map(
        lambda scale, grad: jnp.where(scale > 0, scale * grad, 0),
        _blocks.spread("leaf", scales, grads),
        grads,
    )
    return grads, jnp.where(is_good, new, usual), is_good


@jax.custom_jvp
def rescaling(update: jax.Array, momentum: jax.Array) -> jax.Array:
    """Returns a matrix's `update`, with the derivative of a multiple of `momentum`.

    Its own amplifies faint directions, and so explodes over a run that converges.
    This one tends to the derivative of the minimizer.
    """
    return update


@rescaling.defjvp
def _rescaling_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    # The momentum is in units of the gradient's usual norm.
    length = _blocks.norms("global", jax.lax.stop_gradient(primals[0]))
    return rescaling(*primals), length * tangents[1]
