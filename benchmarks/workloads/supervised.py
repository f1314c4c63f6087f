"""Makes a problem from examples, a model and a loss."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.harness.workload import Batch, Figures, Params, Problem

Examples = tuple[np.ndarray, ...]
Loss = Callable[[jax.Array, jax.Array], jax.Array]

cross_entropy = optax.softmax_cross_entropy_with_integer_labels


def squared(outputs: jax.Array, targets: jax.Array) -> jax.Array:
    """Half the squared error."""
    return (outputs.reshape(targets.shape) - targets) ** 2 / 2


def absolute(outputs: jax.Array, targets: jax.Array) -> jax.Array:
    """The absolute error."""
    return jnp.abs(outputs.reshape(targets.shape) - targets)


class Model(NamedTuple):
    """`init` draws parameters; `apply` maps a batch of inputs to its outputs."""

    init: Callable[[np.random.Generator], Params]
    apply: Callable[[Params, jax.Array], jax.Array]

    def start(self, seed: int) -> Params:
        """A seed's parameters."""
        return self.init(np.random.default_rng(seed))


def split(examples: Examples, held_out: int) -> tuple[Examples, Examples]:
    """The training examples, and a fixed random sample of the others."""
    order = np.random.default_rng(0).permutation(len(examples[0]))
    arrays = [a.astype(jax.dtypes.canonicalize_dtype(a.dtype)) for a in examples]
    test, train = np.split(order, [held_out])
    return tuple(a[train] for a in arrays), tuple(a[test] for a in arrays)


def sampler(examples: Examples) -> Callable[[np.random.Generator, Any], Examples]:
    """Draws examples with replacement."""

    def draw(rng: np.random.Generator, shape: tuple[int, int]) -> Examples:
        rows = rng.integers(len(examples[0]), size=shape, dtype=np.int32)
        return tuple(array[rows] for array in examples)

    return draw


def validator(
    loss: Callable[[Params, Batch], jax.Array], examples: Examples
) -> Callable[[Params], Figures]:
    """The mean loss, in batches of 128. The examples must fill them."""
    batches = tuple(a.reshape(-1, 128, *a.shape[1:]) for a in examples)
    of_batch = jax.jit(loss)
    return lambda params: {
        "validation": np.mean([of_batch(params, b) for b in zip(*batches, strict=True)])
    }


def supervised(
    examples: Examples,
    model: Model,
    held_out: int,
    loss: Loss = cross_entropy,
    stepwise: bool = False,
) -> Problem:
    """Trains on inputs and targets, and is scored on `held_out` of them."""
    train, test = split(examples, held_out)

    def mean_loss(params: Params, batch: Batch) -> jax.Array:
        return loss(model.apply(params, batch[0]), batch[1]).mean()

    evaluate = validator(mean_loss, test)
    return Problem(model.start, sampler(train), mean_loss, evaluate, stepwise=stepwise)
