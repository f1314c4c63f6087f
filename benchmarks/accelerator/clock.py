"""Times work on the wall's clock."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

Row = dict[str, Any]


class Timed(NamedTuple):
    """A result, and the seconds on the wall that it took."""

    value: Any
    seconds: float


def timed(work: Callable[[], Any]) -> Timed:
    """Waits for the device too."""
    began = time.perf_counter()
    value = jax.block_until_ready(work())
    return Timed(value, time.perf_counter() - began)


def milliseconds(seconds: list[float]) -> Row:
    """The median and the range of several rounds."""
    times = 1e3 * np.array(seconds)
    return {"ms": np.median(times), "least": times.min(), "most": times.max()}
