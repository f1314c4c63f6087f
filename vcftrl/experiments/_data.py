"""A problem from a user's own loss and arrays."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from vcftrl.experiments import _arguments
from vcftrl.experiments._problem import Problem


def from_data(
    loss: Callable[[Any, Any], jax.Array],
    start: Any,
    data: Any,
    *,
    batch_size: int,
    held_out: Any = None,
) -> Problem:
    """The problem of minimizing a mean loss over rows, from random minibatches.

    Args:
        loss: `loss(params, batch)` is the mean loss of some rows, where `batch` is a
            tree like `data`. On all of `data` it is the objective.
        start: The first parameters, a pytree of floating-point arrays, or a function
            from a JAX key to one, which gives each seed a start of its own.
        data: An array, or a tuple or other tree of them, with a row for each example.
        batch_size: Rows drawn, with replacement, for each gradient.
        held_out: Other rows, in a tree like `data`. `run` records their loss too.

    Returns:
        The problem. `dataclasses.replace` can add a `minimizer` or a `grad_bound`.

    Examples:
        >>> def loss(w, batch):
        ...     x, y = batch
        ...     return jnp.mean((x @ w - y) ** 2)
        >>> x, y = np.eye(2), np.array([1.0, 3.0])
        >>> problem = from_data(loss, np.zeros(2), (x, y), batch_size=1)
        >>> print(problem.objective(problem.start))
        5.0
    """
    if not callable(loss):
        raise TypeError(f"loss must be a function, got {_arguments.brief(loss)}.")
    batch_size = _arguments.whole_number("batch_size", batch_size)
    data = _rows("data", data)
    row_bytes = sum(leaf[0].nbytes for leaf in jax.tree.leaves(data))
    _arguments.check_memory(f"batch_size={batch_size:,}", batch_size * row_bytes)
    scored = None
    if held_out is not None:
        held_out = _rows("held_out", held_out)
        found, expected = (jax.tree.map(_row_shape, x) for x in (held_out, data))
        if jax.tree.flatten(found) != jax.tree.flatten(expected):
            raise ValueError(
                f"held_out must have rows like those of data, {expected}, got {found}."
            )
        scored = Partial(_Rows.mean_loss, _Rows(held_out, loss, batch_size))
    # An Equinox model is callable too, but it is a tree of arrays.
    is_drawn = callable(start) and jax.tree_util.all_leaves([start])
    is_drawn |= isinstance(start, Partial)
    rows = _Rows(data, loss, batch_size)
    problem = Problem(
        Partial(_Rows.mean_loss, rows),
        Partial(_Rows.minibatch_gradient, rows),
        start(jax.random.key(0)) if is_drawn else start,
        held_out=scored,
        draw_start=start if is_drawn else None,
    )
    _arguments.scalar_output("loss", jax.eval_shape(loss, problem.start, data))
    return problem


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Rows:
    """Its arrays are arguments of the compiled loop, and not constants in it."""

    data: Any
    loss: Callable[[Any, Any], jax.Array] = dataclasses.field(metadata={"static": True})
    batch_size: int = dataclasses.field(metadata={"static": True})

    def mean_loss(self, params: Any) -> jax.Array:
        return self.loss(params, self.data)

    def minibatch_gradient(self, params: Any, key: jax.Array) -> Any:
        count = len(jax.tree.leaves(self.data)[0])
        chosen = jax.random.randint(key, (self.batch_size,), 0, count)
        batch = jax.tree.map(lambda leaf: leaf[chosen], self.data)
        return jax.grad(self.loss)(params, batch)


def _row_shape(leaf: jax.Array) -> tuple[int, ...]:
    return leaf.shape[1:]


def _rows(name: str, tree: Any) -> Any:
    """Returns a tree of JAX arrays of one length, or raises."""

    def convert(path: Any, leaf: Any) -> jax.Array:
        where, array = name + jax.tree_util.keystr(path), np.asarray(leaf)
        if array.dtype.kind in "SUOMm":
            raise TypeError(f"{where} must hold numbers, got dtype {array.dtype}.")
        if array.ndim == 0 or len(array) == 0:
            raise ValueError(
                f"{where} must be an array with at least one row, got shape "
                f"{array.shape}. Convert a list of rows with np.asarray."
            )
        with np.errstate(over="ignore"):
            converted = jnp.asarray(array)
        if array.dtype.kind in "iu" and not np.array_equal(converted, array):
            raise ValueError(f"{where} has integers beyond {converted.dtype}.")
        return converted

    arrays = jax.tree.map_with_path(convert, tree)
    lengths = jax.tree.map(len, arrays)
    if len(set(jax.tree.leaves(lengths))) != 1:
        raise ValueError(
            f"{name} must hold arrays of equally many rows, got the lengths {lengths}."
        )
    return arrays
