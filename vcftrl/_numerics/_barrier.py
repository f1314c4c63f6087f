"""Keeps the shardings that we choose from spreading to the user's arrays.

On automatic mesh axes the compiler gives an array its neighbours' sharding, and a
replicated array has none to hold against them. Shardy has an operation that stops this,
for which JAX has no function.
"""

from typing import Any

import jax
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import sdy
from jax.interpreters import mlir

_barrier = Primitive("vcftrl_propagation_barrier")
_barrier.def_impl(lambda array: array)
_barrier.def_abstract_eval(lambda array: array)


def barrier(array: jax.Array) -> jax.Array:
    """Returns the array, whose sharding passes neither way. It has no derivative."""
    is_understood = jax.config.jax_use_shardy_partitioner  # type: ignore[attr-defined]
    return _barrier.bind(array) if is_understood else array


def _lowered(_: Any, value: Any) -> Any:
    neither_way = ir.IntegerAttr.get(ir.IntegerType.get_signless(32), 0)
    return [sdy.propagation_barrier(value, neither_way)]


mlir.register_lowering(_barrier, _lowered)
