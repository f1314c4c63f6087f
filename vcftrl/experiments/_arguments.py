"""Checks of arguments, with errors that name the one at fault."""

import math
import os
import reprlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray


def brief(value: Any) -> str:
    """Shows a wrong argument in a line, however large it is."""
    return reprlib.repr(value)[:200]


def check_memory(asked: str, size: float) -> None:
    """Raises if `size` bytes fit in no memory of this machine's."""
    limits = [
        (device.memory_stats() or {}).get("bytes_limit", 0)
        for device in jax.local_devices()
    ]
    host = (
        os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        if os.name == "posix"
        else 2**40
    )
    if size > (limit := max(host, sum(limits))):
        raise ValueError(
            f"{asked} would take at least {size / 1e9:,.0f} GB, and this machine has "
            f"{limit / 1e9:,.0f} GB. Ask for less."
        )


def check_optimizer(name: str, optimizer: Any) -> None:
    """Raises unless it has the two methods, as `optax.MultiSteps` does too."""
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"{name} must be an Optax transformation, such as optax.sgd(0.1), got "
            f"{type(optimizer).__name__}."
        )


def whole_number(name: str, value: Any, *, least: int = 1) -> int:
    """Returns `value` as an int that fits in 32 bits; 1e4 counts as whole."""
    number = _real(name, value)
    if not (least <= number < 2**31 and number == int(number)):
        raise ValueError(
            f"{name} must be a whole number from {least} to 2**31 - 1, got {value!r}."
        )
    return int(number)


def non_negative(name: str, value: Any) -> float:
    """Returns `value` as a finite float that is at least 0."""
    number = _real(name, value)
    if not 0 <= number < math.inf:
        raise ValueError(f"{name} must be non-negative and finite, got {value!r}.")
    return number


def positive(name: str, value: Any) -> float:
    """Returns `value` as a finite float above 0."""
    number = _real(name, value)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value!r}.")
    return number


def finite_array(name: str, value: ArrayLike, *, ndim: int) -> NDArray[np.float64]:
    """Returns `value` as a non-empty, finite float64 array with `ndim` axes."""
    array = np.asarray(value)
    if array.dtype.kind in "cSUO":
        raise TypeError(f"{name} must hold real numbers, got dtype {array.dtype}.")
    if array.ndim != ndim or array.size == 0:
        raise ValueError(
            f"{name} must be a non-empty {ndim}-D array, got shape {array.shape}."
        )
    array = array.astype(np.float64)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity.")
    return array


def point(name: str, tree: Any) -> Any:
    """Returns a pytree of finite floats with JAX arrays for leaves."""

    def convert(path: Any, leaf: Any) -> jax.Array:
        where = name + jax.tree_util.keystr(path)
        array = jnp.asarray(leaf)
        if not jnp.issubdtype(array.dtype, jnp.floating):
            raise TypeError(
                f"{where} must be floating-point, got {array.dtype}. Write 1.0 for 1."
            )
        if not np.isfinite(np.asarray(array, np.float64)).all():
            raise ValueError(f"{where} must be finite in {array.dtype}.")
        # Naming the dtype drops weak typing, which a loop would change and recompile.
        return jnp.asarray(array, array.dtype)

    if not jax.tree.leaves(tree):
        raise ValueError(f"{name} must hold at least one array, got {tree!r}.")
    return jax.tree_util.tree_map_with_path(convert, tree)


def check_shaped_like_start(name: str, tree: Any, start: Any) -> None:
    """Raises unless `tree` has the structure and leaf shapes of `start`."""
    found, expected = jax.tree.map(jnp.shape, (tree, start))
    # Shapes are tuples, which flatten too, so this compares them with the structure.
    if jax.tree.flatten(found) != jax.tree.flatten(expected):
        raise ValueError(
            f"{name} must have the structure and shapes of start, {brief(expected)}, "
            f"got {brief(found)}."
        )


def scalar_output(name: str, value: Any) -> Any:
    """Returns what the function called `name` returned, if that is a scalar."""
    shape = jax.tree.map(jnp.shape, value)
    if shape != ():
        raise ValueError(f"{name} must return a scalar, got shape {brief(shape)}.")
    return value


def _real(name: str, value: Any) -> float:
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be a real number, got {brief(value)}.")
    return float(array)
