"""Flax networks that take 20 to 70 seconds a run."""

import os

import jax
import numpy as np

from benchmarks.harness import training
from benchmarks.harness.method import Knobs
from benchmarks.harness.rivals import ADAMW
from benchmarks.harness.workload import Params, Problem, Setting, Workload
from benchmarks.workloads import debian_data as data
from benchmarks.workloads import flax_models as models
from benchmarks.workloads.flax_models import as_model
from benchmarks.workloads.pip_data import flights
from benchmarks.workloads.supervised import Model, squared, supervised

_IMAGE = (28, 28, 1), np.uint8


def _language_model(width: int) -> Model:
    module = models.LanguageModel(data.SYMBOLS, width, 2)
    return as_model(module, (data.WINDOW,), np.uint8)


def _on_dictionary(width: int) -> Problem:
    return supervised(data.dictionary_characters(), _language_model(width), 1024)


_SOURCE = Workload("source", "", lambda: _on_dictionary(128), Setting(3000, 8))


def _pretrained_weights() -> Params:
    """AdamW's run on the source, which is made once and kept on disk."""
    rate, revisions = 3e-3, (_SOURCE.revision, ADAMW.family.revision)
    name = "-".join(f"{figure:g}" for figure in (*revisions, rate, *_SOURCE.setting))
    path = training.CACHE / f"source-{name}.npz"
    if not path.exists():
        run = _SOURCE.problem, ADAMW.family, Knobs(rate), _SOURCE.setting, 0
        training.CACHE.mkdir(exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}.npz")
        np.savez(partial, *jax.tree.leaves(training.fit(*run)[0]))
        partial.replace(path)
    with np.load(path) as saved:
        leaves = [saved[f"arr_{index}"] for index in range(len(saved))]
    return jax.tree.structure(_SOURCE.problem.init(0)).unflatten(leaves)


def _adapted(name: str, summary: str, adapt: models.Adaptation) -> Workload:
    def build() -> Problem:
        model = adapt(_language_model(128), _pretrained_weights())
        return supervised(data.bible_characters(), model, 1024)

    return Workload(name, summary, build, Setting(1200, 8), revision=_SOURCE.revision)


def _word_model() -> Model:
    module = models.WordModel(data.WORDS, 64, (256, 128, data.PREDICTED_WORDS))
    return as_model(module, (data.CONTEXT,), np.int32)


WORKLOADS = (
    Workload(
        "lm-narrow",
        "character transformer, two blocks of width 64, on the dictionary",
        lambda: _on_dictionary(64),
        Setting(2000, 10),
    ),
    Workload(
        "vit",
        "vision transformer, three blocks of width 64, on Fashion-MNIST",
        lambda: supervised(
            data.fashion(), as_model(models.VisionTransformer(64, 3), *_IMAGE), 5120
        ),
        Setting(1600, 48),
    ),
    Workload(
        "mlp-flights",
        "MLP 169-512-512-1, squared loss on flight times in seconds",
        lambda: supervised(
            flights(),
            as_model(models.MLP((512, 512, 1)), (169,), np.float32),
            32_768,
            squared,
        ),
        Setting(600, 2048),
    ),
    _adapted(
        "fine-tune",
        "transformer of width 128 trained on the dictionary, fine-tuned on the Bible",
        models.fine_tuned,
    ),
    Workload(
        "embeddings",
        "next word from four embeddings of variance 1, through two hidden layers",
        lambda: supervised(data.dictionary_words(), _word_model(), 32_768),
        Setting(1200, 768),
    ),
    Workload(
        "lm-wide",
        "character transformer, two blocks of width 256, on the dictionary",
        lambda: _on_dictionary(256),
        Setting(256, 8),
    ),
    Workload(
        "resnet",
        "residual CNN with 16, 32 and 64 channels, on Fashion-MNIST",
        lambda: supervised(
            data.fashion(),
            as_model(models.ResNet((16, 32, 64)), *_IMAGE),
            5120,
            stepwise=True,
        ),
        Setting(1200, 32),
    ),
    _adapted("lora", "rank-8 adapters in place of that fine-tuning", models.lora),
)
