"""Weights and tokenizers from the Hugging Face Hub, or from its cache."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from benchmarks.harness.workload import UnavailableError
from benchmarks.workloads.pip_data import installed

BERT_TINY = "google/bert_uncased_L-2_H-128_A-2"
MINILM = "sentence-transformers/all-MiniLM-L6-v2"
PYTHIA = "EleutherAI/pythia-14m"
RESNET18 = "timm/resnet18.a1_in1k"

Weights = dict[str, Any]


def _file(model: str, name: str) -> str:
    try:
        return installed("huggingface_hub").hf_hub_download(model, name)
    except OSError as error:  # the base of the Hub's own errors
        cause = type(error).__name__
        raise UnavailableError(
            f"{model} is not in the Hugging Face cache, and could not be downloaded "
            f"({cause}). Run again online."
        ) from error


def weights(model: str) -> Weights:
    """The floating-point arrays in float32, under their own dotted names."""
    arrays = installed("safetensors.numpy").load_file(_file(model, "model.safetensors"))
    return {k: v.astype(np.float32) for k, v in arrays.items() if v.dtype.kind == "f"}


def tokenized(model: str, texts: Iterable[str]) -> list[list[int]]:
    """The tokens of each text, neither padded nor truncated."""
    loaded = installed("tokenizers").Tokenizer.from_file(_file(model, "tokenizer.json"))
    loaded.padding = loaded.truncation = None
    encoder = loaded.compile()
    return [list(encoder.encode(text).ids) for text in texts]
