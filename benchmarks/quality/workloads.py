"""The large workloads: Flax networks that are judged by their validation loss."""

import numpy as np

from benchmarks.quality import large_datasets as data
from benchmarks.quality import networks
from benchmarks.quality.models import Model
from benchmarks.quality.networks import as_model
from benchmarks.quality.tasks import Setting, Task, squared


def _language_model(width: int, depth: int) -> Model:
    module = networks.LanguageModel(data.SYMBOLS, width, depth)
    return as_model(module, (data.WINDOW,), np.uint8)


_IMAGE = (28, 28, 1), np.uint8

_PRETRAINED = Task(
    "pretrained",
    "character transformer, two blocks of width 128, on the dictionary",
    data.dictionary_characters,
    _language_model(128, 2),
    setting=Setting(3000, 8),
    held_out=1024,
)

DESIGN = (
    Task(
        "lm-narrow",
        "character transformer, two blocks of width 64, on the dictionary",
        data.dictionary_characters,
        _language_model(64, 2),
        setting=Setting(2000, 10),
        held_out=1024,
    ),
    Task(
        "vit",
        "vision transformer, three blocks of width 64, on Fashion-MNIST",
        data.fashion,
        as_model(networks.VisionTransformer(64, 3), *_IMAGE),
        setting=Setting(1600, 48),
        held_out=5120,
    ),
    Task(
        "mlp-flights",
        "MLP 169-512-512-1, squared loss on flight times in seconds",
        data.flights,
        as_model(networks.MLP((512, 512, 1)), (169,), np.float32),
        squared,
        setting=Setting(600, 2048),
        held_out=32_768,
    ),
    Task(
        "fine-tune",
        "every weight of the pretrained transformer, on the Bible",
        data.bible_characters,
        _PRETRAINED.model,
        setting=Setting(1200, 8),
        held_out=1024,
        source=_PRETRAINED,
        adapt=networks.fine_tuned,
    ),
    Task(
        "embeddings",
        "next word from four embeddings of variance 1, through two hidden layers",
        data.dictionary_words,
        as_model(
            networks.WordModel(data.WORDS, 64, (256, 128, data.PREDICTED_WORDS)),
            (data.CONTEXT,),
            np.int32,
        ),
        setting=Setting(1200, 768),
        held_out=32_768,
    ),
)

# Chosen before any optimizer was designed on the workloads above.
SET_ASIDE = (
    Task(
        "lm-wide",
        "character transformer, two blocks of width 256, on the dictionary",
        data.dictionary_characters,
        _language_model(256, 2),
        setting=Setting(256, 8),
        held_out=1024,
    ),
    Task(
        "resnet",
        "residual CNN with 16, 32 and 64 channels, on Fashion-MNIST",
        data.fashion,
        as_model(networks.ResNet((16, 32, 64)), *_IMAGE),
        stepwise=True,
        setting=Setting(1200, 32),
        held_out=5120,
    ),
    Task(
        "lora",
        "rank-8 adapters on the frozen pretrained transformer, on the Bible",
        data.bible_characters,
        _PRETRAINED.model,
        setting=Setting(1200, 8),
        held_out=1024,
        source=_PRETRAINED,
        adapt=networks.lora,
    ),
)

WORKLOADS = {task.name: task for task in DESIGN + SET_ASIDE}
