"""Real data sets from Debian's packages, as NumPy arrays."""

import collections
import functools
import gzip
import re
import subprocess
from pathlib import Path

import numpy as np

from benchmarks.harness.workload import UnavailableError
from benchmarks.workloads.supervised import Examples

FASHION = Path("/usr/share/datasets/fashion-mnist")
GCIDE = Path("/usr/share/dictd/gcide.dict.dz")
BIBLE = Path("/usr/bin/bible")

SYMBOLS = 96  # printable ASCII, and one for everything else
WINDOW = 64
WORDS, PREDICTED_WORDS, CONTEXT = 32_768, 1024, 4


def _installed(path: Path, packages: str) -> Path:
    if not path.exists():
        raise UnavailableError(
            f"{path} is missing. On Debian or Ubuntu: sudo apt-get install {packages}"
        )
    return path


@functools.cache
def fashion() -> Examples:
    """Fashion-MNIST's 60,000 training images of 28 × 28 × 1 bytes, in 10 classes."""

    def read(name: str, header: int) -> np.ndarray:
        path = _installed(FASHION / f"train-{name}-ubyte.gz", "dataset-fashion-mnist")
        return np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8, -1, header)

    images = read("images-idx3", 16).reshape(-1, 28, 28, 1)
    return images, read("labels-idx1", 8).astype(np.int32)


def pooled_fashion(side: int) -> Examples:
    """Fashion-MNIST averaged down to `side` × `side` pixels in [0, 1], flattened."""
    images, labels = fashion()
    blocks = images.reshape(-1, side, 28 // side, side, 28 // side)
    return blocks.mean(axis=(2, 4), dtype=np.float32).reshape(-1, side**2) / 255, labels


@functools.cache
def _dictionary() -> bytes:
    """Twelve million characters of GCIDE's entries, without its commonest tag."""
    with gzip.open(_installed(GCIDE, "dict-gcide")) as file:
        file.seek(100_000)  # past the licence and the preface
        text = file.read(16_000_000)
    return b" ".join(text.replace(b"[1913 Webster]", b"").split())


def _windows(text: bytes) -> Examples:
    """Cuts text into disjoint windows of characters and of their successors."""
    # Bytes below the space wrap around, and so join the last symbol.
    codes = np.minimum(np.frombuffer(text, np.uint8) - np.uint8(32), SYMBOLS - 1)
    end = (len(codes) - 1) // WINDOW * WINDOW
    return codes[:end].reshape(-1, WINDOW), codes[1 : end + 1].reshape(-1, WINDOW)


def dictionary_characters() -> Examples:
    """The dictionary, in windows of characters."""
    return _windows(_dictionary())


@functools.cache
def bible_verses() -> list[tuple[str, str]]:
    """Each verse of the King James Bible, after the name of its book."""
    command = [_installed(BIBLE, "bible-kjv bible-kjv-text"), "-f", "Gen1:1-Rev22:21"]
    text = subprocess.run(command, capture_output=True, check=True, text=True).stdout
    return re.findall(r"^(\w+?)\d+:\d+ +(.*)$", text, re.MULTILINE)


def bible_characters() -> Examples:
    """The Bible without verse numbers, in windows of characters."""
    return _windows(" ".join(verse for _, verse in bible_verses()).encode())


def dictionary_words() -> Examples:
    """Each common word of the dictionary, after the words that lead up to it.

    Words are numbered by frequency, and the rarest share the last number.
    """
    words = re.findall(rb"[a-z]+", _dictionary().lower())
    common = collections.Counter(words).most_common(WORDS - 1)
    ranks = {word: rank for rank, (word, _) in enumerate(common)}
    codes = np.array([ranks.get(word, WORDS - 1) for word in words], np.int32)
    rows = np.lib.stride_tricks.sliding_window_view(codes, CONTEXT + 1)
    rows = rows[rows[:, -1] < PREDICTED_WORDS]
    return rows[:, :-1], rows[:, -1]
