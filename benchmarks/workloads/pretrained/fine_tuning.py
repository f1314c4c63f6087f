"""Workloads that start from public pretrained weights."""

import collections
import re

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness.workload import Params, Problem, Setting, Workload
from benchmarks.workloads.debian_data import bible_verses, fashion
from benchmarks.workloads.pretrained import forward, hub
from benchmarks.workloads.pretrained.hub import Weights
from benchmarks.workloads.supervised import Examples, Model, supervised

_BOOKS, _TOKENS = 8, 16


def _matching(weights: Weights, pattern: str) -> Weights:
    return {name: array for name, array in weights.items() if re.match(pattern, name)}


def _new_head(rng: np.random.Generator, features: int, classes: int) -> Weights:
    kernel = rng.normal(0, 0.02, (classes, features))
    return {"classifier.weight": kernel, "classifier.bias": np.zeros(classes)}


def encoder_weights(model: str) -> Weights:
    """A BERT's embeddings and layers, without its heads."""
    named = {k.removeprefix("bert."): v for k, v in hub.weights(model).items()}
    return _matching(named, "embeddings|encoder")


def _verses_by_book(weights: Weights) -> tuple[Examples, Weights]:
    """The starts of the longest books' verses, and an encoder cut to their tokens."""
    counts = collections.Counter(book for book, _ in bible_verses())
    books = [book for book, _ in counts.most_common(_BOOKS)]
    verses = [(book, verse) for book, verse in bible_verses() if book in books]
    # Both encoders have BERT's vocabulary, in which 0 is padding.
    rows = hub.tokenized(hub.MINILM, (verse for _, verse in verses))
    tokens = np.array([(row + [0] * _TOKENS)[:_TOKENS] for row in rows])
    used = np.union1d(tokens, [0])
    words, places = (f"embeddings.{n}_embeddings.weight" for n in ("word", "position"))
    cut = weights | {words: weights[words][used], places: weights[places][:_TOKENS]}
    labels = np.array([books.index(book) for book, _ in verses])
    return (np.searchsorted(used, tokens), labels), cut


def _classify(weights: Weights, tokens: jax.Array, heads: int) -> jax.Array:
    states = forward.bert(weights, tokens, heads)
    pooled = states.mean(axis=1, where=tokens[..., None] > 0)
    return forward.dense(weights, "classifier", pooled)


def _bert_tiny() -> Problem:
    examples, weights = _verses_by_book(encoder_weights(hub.BERT_TINY))
    model = Model(
        lambda rng: weights | _new_head(rng, 128, _BOOKS),
        lambda params, tokens: _classify(params, tokens, heads=2),
    )
    return supervised(examples, model, 1024)


def _minilm_lora(rank: int = 8) -> Problem:
    shallow = _matching(encoder_weights(hub.MINILM), r"embeddings|encoder.layer.[01]\.")
    examples, frozen = _verses_by_book(shallow)

    def init(rng: np.random.Generator) -> Params:
        adapters = _new_head(rng, 384, _BOOKS)
        for name in sorted(_matching(frozen, r".*(query|value)\.weight")):
            layer = name.removesuffix(".weight")
            adapters[f"{layer}.lora_A"] = rng.uniform(-1, 1, (rank, 384)) / 384**0.5
            adapters[f"{layer}.lora_B"] = np.zeros((384, rank))
        return adapters

    model = Model(init, lambda params, tokens: _classify(frozen | params, tokens, 12))
    return supervised(examples, model, 512)


def _pythia(vocabulary: int | None) -> Problem:
    """With a `vocabulary`, only the commonest tokens and their windows are kept."""
    weights = hub.weights(hub.PYTHIA)
    text = " ".join(verse for _, verse in bible_verses())
    tokens = np.array(hub.tokenized(hub.PYTHIA, [text])[0])
    windows = np.resize(tokens, (len(tokens) // (_TOKENS + 1), _TOKENS + 1))
    if vocabulary:
        kept = np.sort(np.argsort(-np.bincount(tokens), kind="stable")[:vocabulary])
        windows = np.searchsorted(kept, windows[np.isin(windows, kept).all(axis=1)])
        weights |= {k: v[kept] for k, v in _matching(weights, ".*embed_").items()}
    model = Model(lambda _: weights, forward.pythia)
    return supervised((windows[:, :-1], windows[:, 1:]), model, 256)


def _resnet18() -> Problem:
    weights = _matching(hub.weights(hub.RESNET18), "conv1|bn1|layer[12]")
    statistics = _matching(weights, ".*running_")
    trained = {name: weights[name] for name in weights.keys() - statistics.keys()}

    def apply(params: Params, images: jax.Array) -> jax.Array:
        colours = jnp.repeat((images / 255 - 0.45) / 0.225, 3, axis=-1)
        features = forward.resnet(params | statistics, colours)
        return forward.dense(params, "classifier", features)

    model = Model(lambda rng: trained | _new_head(rng, 128, 10), apply)
    return supervised(fashion(), model, 1024, stepwise=True)


BERT_TINY = Workload(
    "bert-tiny",
    "BERT-Tiny, cut to the tokens used, with a new head that names a verse's book",
    _bert_tiny,
    Setting(120, 12),
    first_rate=1e-3,
)
PYTHIA = Workload(
    "pythia",
    "Pythia-14M, cut to 2,048 tokens, on the Bible",
    lambda: _pythia(2048),
    Setting(80, 6),
    first_rate=10**-3.5,
)
RESNET18 = Workload(
    "resnet18",
    "the first two stages of ResNet-18, with a new head, on Fashion-MNIST",
    _resnet18,
    Setting(80, 12),
    first_rate=10**-2.5,
)
MINILM_LORA = Workload(
    "minilm-lora",
    "rank-8 adapters on MiniLM's first two layers, for bert-tiny's task",
    _minilm_lora,
    Setting(150, 8),
)
WHOLE_PYTHIA = Workload(
    "pythia-whole",
    "Pythia-14M, uncut, on the Bible",
    lambda: _pythia(None),
    Setting(120, 6),
    first_rate=10**-3.5,
)
