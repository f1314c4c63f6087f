"""Checks our forward passes against those of the Transformers library, in PyTorch.

Its outputs are saved, so the check needs neither. To save them again:

    pip install torch transformers
    python -m benchmarks.workloads.pretrained.agreement
"""

import json
import re
from pathlib import Path

import numpy as np

from benchmarks.workloads.pretrained import forward, hub
from benchmarks.workloads.pretrained.fine_tuning import encoder_weights

_SAVED = Path(__file__).with_name("transformers_outputs.json")
_TOKENS = np.array([[101, 1999, 1996, 2927, 2643, 102], [101, 2045, 2422, 102, 0, 0]])
_IMAGES = np.random.default_rng(0).standard_normal((2, 40, 40, 3), np.float32)

_OURS = {
    hub.BERT_TINY: lambda: forward.bert(encoder_weights(hub.BERT_TINY), _TOKENS, 2),
    hub.MINILM: lambda: forward.bert(encoder_weights(hub.MINILM), _TOKENS, 12),
    hub.PYTHIA: lambda: forward.pythia(hub.weights(hub.PYTHIA), _TOKENS),
    hub.RESNET18: lambda: forward.resnet(hub.weights(hub.RESNET18), _IMAGES),
}
MODELS = tuple(_OURS)


def _projections(outputs: np.ndarray) -> np.ndarray:
    """Eight numbers, each of which depends on every output."""
    flat = np.asarray(outputs, float).ravel()
    return np.random.default_rng(0).normal(size=(8, flat.size)) @ flat / flat.size**0.5


def disagreement(model: str) -> float:
    """The relative error of our outputs."""
    saved = json.loads(_SAVED.read_text("utf-8"))[model]
    return np.linalg.norm(_projections(_OURS[model]()) - saved) / np.linalg.norm(saved)


def _as_transformers_names_it(name: str) -> str:
    for pattern, replacement in (
        (r"^(conv|bn)1", r"embedder.embedder.\1"),
        (r"layer(\d)\.", lambda m: f"encoder.stages.{int(m[1]) - 1}.layers."),
        (r"(conv|bn)(\d)", lambda m: f"layer.{int(m[2]) - 1}.{m[1]}"),
        (r"downsample\.(\d)", lambda m: f"shortcut.{('conv', 'bn')[int(m[1])]}"),
        (r"\.conv\.", ".convolution."),
        (r"\.bn\.", ".normalization."),
    ):
        name = re.sub(pattern, replacement, name)
    return name


def _save() -> None:
    import torch
    import transformers

    torch.set_grad_enabled(False)
    tokens, outputs = torch.tensor(_TOKENS), {}
    for model in (hub.BERT_TINY, hub.MINILM):
        encoder = transformers.BertModel.from_pretrained(model)
        outputs[model] = encoder(tokens, tokens > 0).last_hidden_state
    load = transformers.AutoModelForCausalLM.from_pretrained
    outputs[hub.PYTHIA] = load(hub.PYTHIA).float()(tokens).logits

    widths = [64, 128, 256, 512]
    config = transformers.ResNetConfig(
        layer_type="basic", depths=[2] * 4, hidden_sizes=widths
    )
    resnet = transformers.ResNetModel(config).eval()
    resnet.load_state_dict(
        {
            _as_transformers_names_it(name): torch.tensor(array)
            for name, array in hub.weights(hub.RESNET18).items()
            if not name.startswith("fc.")
        }
    )
    images = torch.tensor(_IMAGES).permute(0, 3, 1, 2)
    outputs[hub.RESNET18] = resnet(images).pooler_output
    saved = {model: _projections(x.numpy()).tolist() for model, x in outputs.items()}
    _SAVED.write_text(json.dumps(saved, indent=1) + "\n", "utf-8")


if __name__ == "__main__":
    _save()
