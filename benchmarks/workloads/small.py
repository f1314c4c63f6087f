"""The small tasks, from linear models up. They are scored on training loss."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from benchmarks.harness.workload import Setting, Workload, set_aside
from benchmarks.workloads import pip_data as data
from benchmarks.workloads import plain_models as models
from benchmarks.workloads.pip_data import standardized, standardized_targets
from benchmarks.workloads.regularized import regularized
from benchmarks.workloads.supervised import Examples, absolute, squared


def _task(
    name: str,
    summary: str,
    load: Callable[[], Examples],
    *parts: Any,
    convex: bool = False,
    **options: Any,
) -> Workload:
    return Workload(
        name,
        summary,
        lambda: regularized(load(), *parts, **options),
        Setting(3000, 32),
        score="train",
        is_convex=convex,
    )


_mnist = functools.cache(data.mnist)


def _mnist_part(part: int, shift: int = 0) -> Examples:
    """Every other MNIST image, moved right by `shift` pixels."""
    images, labels = (array[part::2] for array in _mnist())
    return np.roll(images, shift, axis=1), labels


def _digits_of(classes: range) -> Examples:
    images, labels = data.digits()
    chosen = np.isin(labels, classes)
    return images[chosen], labels[chosen] - classes.start


def _digits_twice() -> Examples:
    images, _ = data.digits()
    return images, images


_SYMBOLS = len(data.ALPHABET)

DESIGN = (
    _task(
        "cancer",
        "softmax regression, standardized features",
        lambda: standardized(data.cancer()),
        models.linear(30, 2),
        l2=1e-3,
        convex=True,
    ),
    _task(
        "cancer-raw",
        "softmax regression, features from 0.001 to 4,000",
        data.cancer,
        models.linear(30, 2),
        l2=1e-3,
        convex=True,
    ),
    _task(
        "digits",
        "softmax regression on pixels",
        data.digits,
        models.linear(64, 10),
        l2=1e-4,
        convex=True,
    ),
    _task(
        "wine-raw",
        "softmax regression, features from 0.1 to 1,700",
        data.wine,
        models.linear(13, 3),
        l2=1e-3,
        convex=True,
    ),
    _task(
        "diabetes-absolute",
        "linear regression, absolute loss",
        lambda: standardized(data.diabetes()),
        models.linear(10, 1),
        absolute,
        convex=True,
    ),
    _task(
        "diabetes-squared",
        "linear regression, squared loss, features near 0.05",
        data.diabetes,
        models.linear(10, 1),
        squared,
        convex=True,
    ),
    _task(
        "digits-mlp",
        "MLP 64-64-10",
        data.digits,
        models.mlp(64, 64, 10),
        l2=1e-4,
    ),
    _task(
        "diabetes-mlp",
        "tanh MLP 10-32-1, squared loss",
        lambda: standardized_targets(standardized(data.diabetes())),
        models.mlp(10, 32, 1, activation=jnp.tanh),
        squared,
        l2=1e-3,
    ),
    _task(
        "mnist-cnn",
        "two convolutions and a dense layer",
        _mnist,
        models.cnn(14, ((4, 2, 8), (3, 1, 16)), 10),
        l2=1e-3,
    ),
    _task(
        "artworks-transformer",
        "character language model, one block of width 24",
        data.artwork_titles,
        models.transformer(_SYMBOLS, 12, 24, 1),
        batch_divisor=2,
    ),
    _task(
        "digits-wide",
        "MLP 64-512-64-10",
        data.digits,
        models.mlp(64, 512, 64, 10),
        l2=1e-3,
    ),
    _task(
        "mnist-finetune",
        "trained MLP 196-32-32-10, fine-tuned on shifted images",
        lambda: _mnist_part(1, shift=1),
        models.mlp(196, 32, 32, 10),
        l2=1e-3,
        pretrain_on=lambda: _mnist_part(0),
    ),
    _task(
        "genres-sparse",
        "softmax regression on 4,096 hashed words",
        data.film_genres,
        models.sparse_linear(data.HASHED_WORDS, 2),
        l2=1e-5,
        convex=True,
    ),
    _task(
        "diamonds-mlp",
        "MLP 23-32-32-1, squared loss, heavy-tailed prices in the thousands",
        lambda: standardized(data.diamonds()),
        models.mlp(23, 32, 32, 1),
        squared,
    ),
    _task(
        "digits-autoencoder",
        "tanh MLP 64-32-8-32-64, squared loss",
        _digits_twice,
        models.mlp(64, 32, 8, 32, 64, activation=jnp.tanh),
        squared,
    ),
    _task(
        "movies-factorization",
        "rank-8 matrix factorization, squared loss",
        data.movie_ratings,
        models.factorization(1171, 8),
        squared,
        l2=1e-5,
    ),
)

# Chosen before `auto` was designed, and run with it only to confirm.
SET_ASIDE = set_aside(
    _task(
        "mnist",
        "softmax regression on pixels",
        _mnist,
        models.linear(196, 10),
        l2=1e-4,
        convex=True,
    ),
    _task(
        "wages-raw",
        "linear regression, absolute loss, raw features, heavy-tailed wages",
        data.wages,
        models.linear(8, 1),
        absolute,
        convex=True,
    ),
    _task(
        "lectures-sparse",
        "softmax regression on 4,126 indicators",
        data.lecture_ratings,
        models.sparse_linear(4126, 5),
        l2=1e-5,
        convex=True,
    ),
    _task(
        "concrete-resnet",
        "two residual blocks with layer norm, absolute loss",
        lambda: standardized(data.concrete()),
        models.resnet(8, 16, 2, 1),
        absolute,
        l2=1e-3,
    ),
    _task(
        "cells-wide",
        "MLP 56-768-2",
        lambda: standardized(data.cells()),
        models.mlp(56, 768, 2),
        l2=1e-3,
    ),
    _task(
        "digits-cnn-finetune",
        "CNN trained on the digits 0 to 4, fine-tuned on 5 to 9",
        lambda: _digits_of(range(5, 10)),
        models.cnn(8, ((3, 1, 8), (2, 2, 16)), 5),
        l2=1e-3,
        pretrain_on=lambda: _digits_of(range(5)),
    ),
    _task(
        "films-transformer",
        "character language model, two blocks of width 16, weights near 0.02",
        data.film_titles,
        models.transformer(_SYMBOLS, 8, 16, 2, std=0.02),
        batch_divisor=2,
    ),
    _task(
        "films-rnn",
        "recurrent character language model of width 32",
        data.film_titles,
        models.rnn(_SYMBOLS, 32),
    ),
)
