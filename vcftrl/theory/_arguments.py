"""Conversion of arguments to float64, with errors that name the one at fault."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]


class Domain(NamedTuple):
    """The values an argument may take, in words and as an elementwise test."""

    description: str
    contains: Callable[[Floats], Any]


FINITE = Domain("finite", np.isfinite)
POSITIVE = Domain("positive and finite", lambda v: (v > 0) & (v < np.inf))
NON_NEGATIVE = Domain("non-negative and finite", lambda v: (v >= 0) & (v < np.inf))
AT_LEAST_ONE = Domain("at least 1 and finite", lambda v: (v >= 1) & (v < np.inf))


def checked(**arguments: tuple[ArrayLike, Domain]) -> list[Floats]:
    """Returns each `name=(value, domain)` in float64, once all can broadcast."""
    arrays = {name: in_domain(name, *pair) for name, pair in arguments.items()}
    check_broadcast(**{name: array.shape for name, array in arrays.items()})
    return list(arrays.values())


def in_domain(name: str, value: ArrayLike, domain: Domain) -> Floats:
    """Returns `value` in float64, or raises if any element is outside `domain`."""
    try:
        # NumPy would parse strings, drop imaginary parts and turn None into NaN.
        if value is None or np.asarray(value).dtype.kind in "cSU":
            raise TypeError
        array = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be a real number or an array of them, got {value!r}."
        ) from None
    outside = array[~domain.contains(array)]
    if outside.size:
        raise ValueError(f"{name} must be {domain.description}, got {outside[0]}.")
    return array


def check_broadcast(**shapes: tuple[int, ...]) -> None:
    """Raises unless the named shapes broadcast together."""
    try:
        np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"Shapes do not broadcast: {listed}. For every combination of two "
            "arguments, give one an axis of its own with [:, None]."
        ) from None


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    """Raises unless `value` is one of `choices`."""
    if np.ndim(value) or value not in choices:  # type: ignore[arg-type]
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, got {value!r}.")
