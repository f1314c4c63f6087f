"""The tasks: a data set, a model and a loss each. A task does its own scoring."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.quality import datasets as data
from benchmarks.quality import models
from benchmarks.quality.datasets import Pair, standardized, standardized_targets
from benchmarks.quality.models import Model, Params

Loss = Callable[[jax.Array, jax.Array], jax.Array]

cross_entropy = optax.softmax_cross_entropy_with_integer_labels


def squared(outputs: jax.Array, targets: jax.Array) -> jax.Array:
    """Half the squared error."""
    return (outputs.reshape(targets.shape) - targets) ** 2 / 2


def absolute(outputs: jax.Array, targets: jax.Array) -> jax.Array:
    """The absolute error."""
    return jnp.abs(outputs.reshape(targets.shape) - targets)


class Setting(NamedTuple):
    """How long a run is, and how its gradients are made."""

    steps: int = 3000
    batch: int = 32
    loss_scale: float = 1.0


@dataclasses.dataclass(frozen=True)
class Task:
    """A training problem.

    Attributes:
        name: The key in results and tables.
        summary: One line for the docs.
        load: Returns all the inputs and targets; a fifth become the test set.
        model: What is trained.
        loss: The loss of each example.
        l2: The training loss includes `l2 / 2` times the squared norm of the
            matrices, so that it stays away from 0 and ratios of it mean something.
        pretrain_on: Data on which Adam first trains the model, for fine-tuning.
        batch_divisor: Shrinks the batch, where each example is a whole sequence.
        slow: Whether a step is too dear for the long and the large-batch runs.
        convex: Whether the model is linear, so that a solver finds the optimum.
        stepwise: Whether to compile single steps, not a loop of them. XLA's CPU
            convolutions are many times slower inside a loop.
        setting: The task's usual run.
        held_out: Makes it a large workload, scored only on this many examples, which
            replace the fifth. A multiple of 128.
        source: A task whose trained weights this one starts from, for every seed.
        adapt: Makes the model to train from `model` and those weights.
    """

    name: str
    summary: str
    load: Callable[[], Pair]
    model: Model
    loss: Loss = cross_entropy
    l2: float = 0.0
    pretrain_on: Callable[[], Pair] | None = None
    batch_divisor: int = 1
    slow: bool = False
    convex: bool = False
    stepwise: bool = False
    setting: Setting = Setting()  # noqa: RUF009
    held_out: int | None = None
    source: "Task | None" = None
    adapt: Callable[[Model, Params], Model] | None = None

    @property
    def figure(self) -> str:
        """The loss by which methods are tuned and ranked."""
        return "validation" if self.held_out else "train"

    def starting_from(self, weights: Params) -> "Task":
        """The task with its source's weights put in."""
        model = self.adapt(self.model, weights)
        return dataclasses.replace(self, model=model, source=None, adapt=None)

    @functools.cached_property
    def splits(self) -> tuple[Pair, Pair]:
        """The training set and the test set."""
        arrays = self.load()
        order = np.random.default_rng(0).permutation(len(arrays[0]))
        test, train = np.split(order, [self.held_out or len(order) // 5])
        return tuple(tuple(jnp.asarray(a[i]) for a in arrays) for i in (train, test))

    def objective(self, params: Params, batch: Pair) -> jax.Array:
        """The training loss on a batch."""
        inputs, targets = batch
        value = self.loss(self.model.apply(params, inputs), targets).mean()
        if self.l2:
            matrices = [leaf for leaf in jax.tree.leaves(params) if leaf.ndim > 1]
            value += self.l2 / 2 * sum(jnp.sum(matrix**2) for matrix in matrices)
        return value

    def evaluate(self, params: Params, train: Pair, test: Pair) -> dict[str, jax.Array]:
        """The validation loss, or a small task's training and test figures."""
        if self.held_out:
            batches = tuple(a.reshape(-1, 128, *a.shape[1:]) for a in test)
            losses = jax.lax.map(lambda batch: self.objective(params, batch), batches)
            return {"validation": losses.mean()}
        inputs, targets = test
        outputs = self.model.apply(params, inputs)
        figures = {
            "train": self.objective(params, train),
            "test": self.loss(outputs, targets).mean(),
        }
        if self.loss is cross_entropy:
            figures["accuracy"] = (outputs.argmax(axis=-1) == targets).mean()
        return figures


_mnist = functools.cache(data.mnist)


def _mnist_part(part: int, shift: int = 0) -> Pair:
    """Every other MNIST image, moved right by `shift` pixels."""
    images, labels = (array[part::2] for array in _mnist())
    return np.roll(images, shift, axis=1), labels


def _digits_of(classes: range) -> Pair:
    images, labels = data.digits()
    chosen = np.isin(labels, classes)
    return images[chosen], labels[chosen] - classes.start


def _digits_twice() -> Pair:
    images, _ = data.digits()
    return images, images


_SYMBOLS = len(data.ALPHABET)

DESIGN = (
    Task(
        "cancer",
        "softmax regression, standardized features",
        lambda: standardized(data.cancer()),
        models.linear(30, 2),
        l2=1e-3,
        convex=True,
    ),
    Task(
        "cancer-raw",
        "softmax regression, features from 0.001 to 4,000",
        data.cancer,
        models.linear(30, 2),
        l2=1e-3,
        convex=True,
    ),
    Task(
        "digits",
        "softmax regression on pixels",
        data.digits,
        models.linear(64, 10),
        l2=1e-4,
        convex=True,
    ),
    Task(
        "wine-raw",
        "softmax regression, features from 0.1 to 1,700",
        data.wine,
        models.linear(13, 3),
        l2=1e-3,
        convex=True,
    ),
    Task(
        "diabetes-absolute",
        "linear regression, absolute loss",
        lambda: standardized(data.diabetes()),
        models.linear(10, 1),
        absolute,
        convex=True,
    ),
    Task(
        "diabetes-squared",
        "linear regression, squared loss, features near 0.05",
        data.diabetes,
        models.linear(10, 1),
        squared,
        convex=True,
    ),
    Task(
        "digits-mlp",
        "MLP 64-64-10",
        data.digits,
        models.mlp(64, 64, 10),
        l2=1e-4,
    ),
    Task(
        "diabetes-mlp",
        "tanh MLP 10-32-1, squared loss",
        lambda: standardized_targets(standardized(data.diabetes())),
        models.mlp(10, 32, 1, activation=jnp.tanh),
        squared,
        l2=1e-3,
    ),
    Task(
        "mnist-cnn",
        "two convolutions and a dense layer",
        _mnist,
        models.cnn(14, ((4, 2, 8), (3, 1, 16)), 10),
        l2=1e-3,
        slow=True,
    ),
    Task(
        "artworks-transformer",
        "character language model, one block of width 24",
        data.artwork_titles,
        models.transformer(_SYMBOLS, 12, 24, 1),
        batch_divisor=2,
        slow=True,
    ),
    Task(
        "digits-wide",
        "MLP 64-512-64-10",
        data.digits,
        models.mlp(64, 512, 64, 10),
        l2=1e-3,
        slow=True,
    ),
    Task(
        "mnist-finetune",
        "trained MLP 196-32-32-10, fine-tuned on shifted images",
        lambda: _mnist_part(1, shift=1),
        models.mlp(196, 32, 32, 10),
        l2=1e-3,
        pretrain_on=lambda: _mnist_part(0),
    ),
    Task(
        "genres-sparse",
        "softmax regression on 4,096 hashed words",
        data.film_genres,
        models.sparse_linear(data.HASHED_WORDS, 2),
        l2=1e-5,
        convex=True,
    ),
    Task(
        "diamonds-mlp",
        "MLP 23-32-32-1, squared loss, heavy-tailed prices in the thousands",
        lambda: standardized(data.diamonds()),
        models.mlp(23, 32, 32, 1),
        squared,
    ),
    Task(
        "digits-autoencoder",
        "tanh MLP 64-32-8-32-64, squared loss",
        _digits_twice,
        models.mlp(64, 32, 8, 32, 64, activation=jnp.tanh),
        squared,
    ),
    Task(
        "movies-factorization",
        "rank-8 matrix factorization, squared loss",
        data.movie_ratings,
        models.factorization(1171, 8),
        squared,
        l2=1e-5,
    ),
)

# Chosen before `auto` was designed, and run with it only to confirm.
SET_ASIDE = (
    Task(
        "mnist",
        "softmax regression on pixels",
        _mnist,
        models.linear(196, 10),
        l2=1e-4,
        convex=True,
    ),
    Task(
        "wages-raw",
        "linear regression, absolute loss, raw features, heavy-tailed wages",
        data.wages,
        models.linear(8, 1),
        absolute,
        convex=True,
    ),
    Task(
        "lectures-sparse",
        "softmax regression on 4,126 indicators",
        data.lecture_ratings,
        models.sparse_linear(4126, 5),
        l2=1e-5,
        convex=True,
    ),
    Task(
        "concrete-resnet",
        "two residual blocks with layer norm, absolute loss",
        lambda: standardized(data.concrete()),
        models.resnet(8, 16, 2, 1),
        absolute,
        l2=1e-3,
    ),
    Task(
        "cells-wide",
        "MLP 56-768-2",
        lambda: standardized(data.cells()),
        models.mlp(56, 768, 2),
        l2=1e-3,
        slow=True,
    ),
    Task(
        "digits-cnn-finetune",
        "CNN trained on the digits 0 to 4, fine-tuned on 5 to 9",
        lambda: _digits_of(range(5, 10)),
        models.cnn(8, ((3, 1, 8), (2, 2, 16)), 5),
        l2=1e-3,
        pretrain_on=lambda: _digits_of(range(5)),
        slow=True,
    ),
    Task(
        "films-transformer",
        "character language model, two blocks of width 16, weights near 0.02",
        data.film_titles,
        models.transformer(_SYMBOLS, 8, 16, 2, std=0.02),
        batch_divisor=2,
        slow=True,
    ),
    Task(
        "films-rnn",
        "recurrent character language model of width 32",
        data.film_titles,
        models.rnn(_SYMBOLS, 32),
        slow=True,
    ),
)

TASKS = {task.name: task for task in DESIGN + SET_ASIDE}
