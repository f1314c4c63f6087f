"""The fits. No table's features are scaled or centred, unless its name says so."""

import re
import zlib
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions

from benchmarks.fits import models
from benchmarks.fits.models import linear
from benchmarks.workloads import pip_data
from benchmarks.workloads.pip_data import HASHED_WORDS, r_examples, r_table
from benchmarks.workloads.supervised import Examples
from vcftrl import experiments
from vcftrl.experiments import Problem

STEPS = 3000
_PENALTY = 1e-3  # without which separable classes have no minimizer


def _hashed(texts: Iterable[str], length: int) -> np.ndarray:
    """The first words of each text, as indices that are padded with −1."""
    rows = [re.findall(r"[a-z]+", text.lower())[:length] for text in texts]
    indices = np.full((len(rows), length), -1)
    for row, words in zip(indices, rows, strict=True):
        row[: len(words)] = [zlib.crc32(word.encode()) % HASHED_WORDS for word in words]
    return indices


def _reviews() -> Examples:
    """4,000 reviews of foods; did it get five stars?"""
    frame = r_table("modeldata", "training_data")
    return _hashed(frame.review, 48), np.asarray(frame.score == "great")


def _penguins() -> Examples:
    features, species = r_examples("modeldata", "penguins", "species", ("island",))
    return features, np.unique(species, return_inverse=True)[1]


def _visits() -> Examples:
    others = "nvisits", "ovisits", "novisits", "emergency"
    return r_examples("AER", "NMES1988", "visits", others)


def _diamonds() -> Examples:
    features, dollars = pip_data.diamonds()
    return features, dollars / 1000


def _decay() -> Problem:
    """The concentration of indometacin in the blood, as two exponentials."""
    frame = r_table("datasets", "Indometh")

    def formula(t: jax.Array, *p: jax.Array) -> jax.Array:
        return p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t)

    return models.curve(formula, [1, 1, 1, 0.1], *frame[["time", "conc"]].to_numpy().T)


def _assay() -> Problem:
    """The optical density in an assay of DNase, as a logistic curve."""
    frame = r_table("datasets", "DNase")

    def formula(x: jax.Array, *p: jax.Array) -> jax.Array:
        return p[0] * jax.nn.sigmoid((jnp.log(x) - p[1]) / p[2])

    return models.curve(formula, [1.0, 0, 1], *frame[["conc", "density"]].to_numpy().T)


def _normal(name: str, scale: float | jax.Array, *shape: int) -> jax.Array:
    return numpyro.sample(name, distributions.Normal(0, scale).expand(shape).to_event())


def _observe(mean: jax.Array, y: jax.Array) -> None:
    noise = numpyro.sample("noise", distributions.HalfNormal(20))
    numpyro.sample("y", distributions.Normal(mean, noise).to_event(1), obs=y)


def _line(x: jax.Array, y: jax.Array) -> None:
    _observe(_normal("intercept", 100) + _normal("slope", 100) * x, y)


def _by_school(school: jax.Array, x: jax.Array, y: jax.Array) -> None:
    spread = numpyro.sample("spread", distributions.HalfNormal(10))
    effects = _normal("effects", spread, 160)
    _observe(_normal("intercept", 100) + _normal("slope", 10) * x + effects[school], y)


def _classifier(x: jax.Array, y: jax.Array) -> None:
    logits = x @ _normal("weights", 1, x.shape[1]) + _normal("intercept", 10)
    numpyro.sample("y", distributions.Bernoulli(logits=logits).to_event(1), obs=y)


def _fertility() -> Problem:
    """Fertility in 47 Swiss provinces against schooling; the intercept is about 80."""
    frame = r_table("datasets", "swiss")
    return models.variational(
        _line, frame.Education.to_numpy() / 10, frame.Fertility.to_numpy()
    )


def _schools() -> Problem:
    """Mathematics scores in 160 schools, for every fourth pupil."""
    frame = r_table("mlmRev", "Hsb82")[::4]
    school = np.unique(frame.school, return_inverse=True)[1]
    return models.variational(_by_school, school, *frame[["ses", "mAch"]].to_numpy().T)


Fits = dict[str, Callable[[], Problem]]

DESIGN: Fits = {
    "softmax-wine": lambda: linear(models.softmax, pip_data.wine(), penalty=_PENALTY),
    "softmax-mnist": lambda: linear(models.softmax, pip_data.mnist(), penalty=_PENALTY),
    "logistic-cancer": lambda: linear(
        models.logistic, pip_data.cancer(), penalty=_PENALTY
    ),
    "logistic-titles": lambda: linear(
        models.logistic, pip_data.film_genres(), words=HASHED_WORDS
    ),
    "hinge-cells": lambda: linear(models.hinge, pip_data.cells(), penalty=_PENALTY),
    "quantile-wages": lambda: linear(models.quantile(0.9), pip_data.wages()),
    "squares-concrete": lambda: linear(models.squared, pip_data.concrete()),
    "poisson-visits": lambda: linear(models.poisson, _visits()),
    "huber-diamonds": lambda: linear(models.huber, _diamonds()),
    "cauchy-diabetes": lambda: linear(models.cauchy(50), pip_data.diabetes()),
    "curve-decay": _decay,
    "vi-line": _fertility,
    "vi-cancer-standardized": lambda: models.variational(
        _classifier, *pip_data.standardized(pip_data.cancer())
    ),
    "pseudo-huber": lambda: models.lifted(experiments.pseudo_huber(100, 20)),
    "cauchy": lambda: models.lifted(experiments.cauchy(100, 20)),
}
# Not run until the design of `parameter_free` was frozen.
SET_ASIDE: Fits = {
    "softmax-penguins": lambda: linear(models.softmax, _penguins(), penalty=_PENALTY),
    "hinge-reviews": lambda: linear(
        models.hinge, _reviews(), penalty=_PENALTY, words=HASHED_WORDS
    ),
    "quantile-cars": lambda: linear(
        models.quantile(0.5), r_examples("ISLR", "Auto", "mpg", ("name",))
    ),
    "poisson-doctors": lambda: linear(
        models.poisson, r_examples("AER", "DoctorVisits", "visits")
    ),
    "curve-assay": _assay,
    "vi-schools": _schools,
    "terraces": lambda: models.lifted(experiments.terraces(100, 20)),
}
FITS = DESIGN | SET_ASIDE
