"""Fine-tunes BERT-Tiny with `auto_kron`, and with AdamW at three rates.

The task is to tell from a line of a docstring which package of Python's standard
library it comes from, so only the model is downloaded.

    pip install ".[examples]" huggingface_hub safetensors "tokenizers>=1"
    python docs/examples/fine_tune.py
"""

import ast
import functools
import sysconfig
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file
from tokenizers import Tokenizer
from tqdm.auto import tqdm

import vcftrl

MODEL = "google/bert_uncased_L-2_H-128_A-2"
TOKENIZER = "sentence-transformers/all-MiniLM-L6-v2"  # has BERT's, as one file
PACKAGES = "asyncio", "email", "http", "importlib", "logging", "unittest", "xml"
STEPS, BATCH, LENGTH, HELD_OUT = 200, 32, 20, 1000

Weights = dict[str, jax.Array]


def docstring_lines(package: str) -> list[str]:
    """Returns those of six words or more."""
    files = Path(sysconfig.get_path("stdlib"), package).rglob("*.py")
    nodes = (node for file in files for node in ast.walk(ast.parse(file.read_bytes())))
    kinds = ast.Module, ast.ClassDef, ast.FunctionDef
    texts = (ast.get_docstring(node) or "" for node in nodes if isinstance(node, kinds))
    lines = {line.strip() for text in texts for line in text.splitlines()}
    return sorted(line for line in lines if len(line.split()) >= 6)


def load_examples() -> tuple[np.ndarray, np.ndarray]:
    """Returns shuffled rows of tokens, padded with 0, and their labels."""
    tokenizer = Tokenizer.from_file(hf_hub_download(TOKENIZER, "tokenizer.json"))
    tokenizer.padding = tokenizer.truncation = None
    encoder = tokenizer.compile()
    rows = [
        [*[*encoder.encode(line).ids, *[0] * LENGTH][:LENGTH], label]
        for label, package in enumerate(PACKAGES)
        for line in docstring_lines(package)
    ]
    table = np.random.default_rng(0).permutation(rows)
    return table[:, :-1], table[:, -1]


def load_weights() -> Weights:
    """Returns the encoder under its own names, with a new head."""
    saved = load_file(hf_hub_download(MODEL, "model.safetensors"))
    weights = {
        name.removeprefix("bert."): jnp.asarray(array)
        for name, array in saved.items()
        if name.startswith(("bert.embeddings", "bert.encoder")) and "_ids" not in name
    }
    head = 0.02 * jax.random.normal(jax.random.key(0), (len(PACKAGES), 128))
    return weights | {"classifier.weight": head, "classifier.bias": 0 * head[:, 0]}


def loss(weights: Weights, tokens: jax.Array, labels: jax.Array) -> jax.Array:
    """Returns the cross-entropy of a prediction from the mean hidden state."""

    def dense(name: str, x: jax.Array) -> jax.Array:
        return x @ weights[f"{name}.weight"].T + weights[f"{name}.bias"]

    def norm(name: str, x: jax.Array) -> jax.Array:
        scale, bias = (weights[f"{name}.LayerNorm.{key}"] for key in ("weight", "bias"))
        return scale * jax.nn.standardize(x, epsilon=1e-12) + bias

    places = {"word": tokens, "position": np.arange(LENGTH), "token_type": 0}
    x = sum(weights[f"embeddings.{k}_embeddings.weight"][i] for k, i in places.items())
    x, is_word = norm("embeddings", x), tokens > 0
    for layer in ("encoder.layer.0", "encoder.layer.1"):
        heads = (
            dense(f"{layer}.attention.self.{name}", x).reshape(-1, LENGTH, 2, 64)
            for name in ("query", "key", "value")
        )
        seen = jax.nn.dot_product_attention(*heads, mask=is_word[:, None, None])
        seen = dense(f"{layer}.attention.output.dense", seen.reshape(x.shape))
        x = norm(f"{layer}.attention.output", x + seen)
        wide = jax.nn.gelu(dense(f"{layer}.intermediate.dense", x), approximate=False)
        x = norm(f"{layer}.output", x + dense(f"{layer}.output.dense", wide))
    logits = dense("classifier", x.mean(axis=1, where=is_word[..., None]))
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def adamw(peak: float) -> optax.GradientTransformation:
    """Returns the usual recipe: clipping, a warm-up and a decay."""
    rates = optax.warmup_cosine_decay_schedule(0.0, peak, STEPS // 10, STEPS)
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adamw(rates, b2=0.99))


@functools.partial(jax.jit, static_argnums=0, donate_argnums=(1, 2))
def step(
    optimizer: optax.GradientTransformation,
    weights: Weights,
    state: optax.OptState,
    *batch: jax.Array,
) -> tuple[Weights, optax.OptState]:
    """Trains on one batch of tokens and labels."""
    updates, state = optimizer.update(jax.grad(loss)(weights, *batch), state, weights)
    return optax.apply_updates(weights, updates), state


def main() -> None:
    """Trains with each optimizer, and plots the losses and the learned rates."""
    (tokens, labels), start = load_examples(), load_weights()
    batches = np.random.default_rng(1).integers(HELD_OUT, len(labels), (STEPS, BATCH))
    evaluate = jax.jit(lambda w: loss(w, tokens[:HELD_OUT], labels[:HELD_OUT]))
    figure, (losses, rates) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")

    ours = vcftrl.auto_kron(total_steps=STEPS)
    rivals = {f"AdamW at {peak:g}": adamw(peak) for peak in (3e-4, 1e-3, 3e-3)}
    for name, optimizer in {"auto_kron": ours, **rivals}.items():
        weights, state = jax.tree.map(jnp.copy, start), optimizer.init(start)
        curve, learned = {0: float(evaluate(weights))}, []
        for done, rows in enumerate(tqdm(batches, desc=name), start=1):
            weights, state = step(optimizer, weights, state, tokens[rows], labels[rows])
            if optimizer is ours:
                learned.append(jax.device_get(vcftrl.learning_rates(state)))
            if done % 25 == 0:
                curve[done] = float(evaluate(weights))
        print(f"{name}: held-out loss {curve[STEPS]:.3f}")
        losses.plot(*zip(*curve.items(), strict=True), label=name)
        for kind in learned[0] if learned else ():
            rates.semilogy([each[kind] for each in learned], label=kind)

    losses.set(xlabel="step", ylabel="held-out loss")
    rates.set(xlabel="step", ylabel="auto_kron's learned rate")
    for axes in (losses, rates):
        axes.legend()
    figure.savefig("fine_tune.png")
    print("Saved fine_tune.png")


if __name__ == "__main__":
    main()
