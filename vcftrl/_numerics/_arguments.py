"""Checks and casts for numeric arguments, which may be concrete or traced."""

from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from vcftrl._numerics._leaves import is_half_precision


def check_number(
    name: str, value: Any, is_valid: Callable[[float], bool], wanted: str
) -> None:
    """Raises unless `value` is a scalar that is traced or passes `is_valid`."""
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        is_number = jnp.issubdtype(value.dtype, jnp.number)
    else:
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if not is_number:
        raise TypeError(f"{name} must be {wanted}; got {value!r}.")
    if np.shape(value) != ():
        raise ValueError(
            f"{name} must be a scalar; got shape {np.shape(value)}. Use jax.vmap to "
            "try several values, or optax.partition to give each group its own."
        )
    if isinstance(value, jax.core.Tracer):
        return
    # optax.inject_hyperparams makes numbers complex when the parameters are.
    number = complex(np.asarray(value))
    if number.imag or not is_valid(number.real):
        message = f"{name} must be {wanted}; got {value}."
        if is_half_precision(value):
            message += (
                " If optax.inject_hyperparams rounded it to half precision, give that "
                "wrapper hyperparam_dtype=jnp.float32."
            )
        raise ValueError(message)


def check_positive(name: str, value: Any, alternative: str = "") -> None:
    """Raises unless `value` is above 0 and within the range of JAX's floats."""
    limits = jnp.finfo(jnp.result_type(float))
    check_number(
        name,
        value,
        lambda number: float(limits.tiny) <= number <= float(limits.max),
        f"a positive number that is finite in {limits.dtype}{alternative}",
    )


def check_non_negative(name: str, value: Any, alternative: str = "") -> None:
    """Raises unless `value` is finite and at least 0."""
    wanted = f"a finite number of at least 0{alternative}"
    check_number(name, value, lambda number: 0 <= number < np.inf, wanted)


def check_total_steps(total_steps: Any) -> None:
    """Raises unless it is None or the length of a run."""
    if total_steps is not None:
        wanted = "a finite number of at least 1, or None"
        check_number("total_steps", total_steps, lambda t: 1 <= t < np.inf, wanted)


def check_alpha(alpha: Any) -> None:
    """Raises unless the schedule's exponent is in (1/2, 1]."""
    # Half precision, imposed by optax.inject_hyperparams, rounds 0.501 to 0.5.
    rounded = is_half_precision(alpha)
    check_number(
        "alpha",
        alpha,
        lambda number: 0.5 < number <= 1 or (rounded and number == 0.5),
        "a number above 0.5 and at most 1, such as 0.55",
    )


def check_choice(
    name: str, value: Any, choices: Collection[str], alternative: str = ""
) -> None:
    """Raises unless `value` is one of the strings in `choices`."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}{alternative}; got {value!r}.")


def check_optimizer(optimizer: Any, wanted: str) -> None:
    """Raises unless `optimizer` has the two methods, as `optax.MultiSteps` does too."""
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an Optax optimizer {wanted}; got {optimizer!r}."
        )


def is_concrete_zero(value: ArrayLike) -> bool:
    """Returns whether a scalar is known to be 0 while tracing."""
    # Under jit, comparing even a concrete JAX array would give a traced result.
    return not isinstance(value, jax.core.Tracer) and bool(np.asarray(value) == 0)


def evaluate(schedule: Any, count: jax.Array) -> Any:
    """Returns a schedule's value at `count`, and a constant as it is.

    Call it outside our jitted functions. As a static argument, a schedule that
    `optax.inject_hyperparams` rebuilds would be compiled again on every step.
    """
    return schedule(count) if callable(schedule) else schedule


def as_real(value: ArrayLike, dtype: DTypeLike) -> jax.Array:
    """Returns an argument in the working dtype, whatever dtype it arrived in."""
    return jnp.asarray(jnp.real(value)).astype(dtype)


def host_numbers_as(dtype: DTypeLike, arguments: Any) -> Any:
    """Casts Python and NumPy numbers on the host, ahead of a jitted call.

    With x64 on they would enter a float32 program as float64, which TPUs lack.
    """
    return jax.tree.map(
        lambda x: x if isinstance(x, jax.Array) else np.asarray(np.real(x), dtype),
        arguments,
    )
