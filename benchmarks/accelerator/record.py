"""Writes a part's rows to a file, with what they were measured on."""

import datetime
import importlib.metadata
import json
import os
import platform
import re
from pathlib import Path
from typing import Any

import jax

from benchmarks.accelerator.jobs import THREADS

_PACKAGES = re.compile(r"jax(lib|[-_]cuda.*)?|libtpu|optax|flax|orbax.checkpoint|numpy")


def card() -> str:
    """The device's kind, as a folder's name."""
    return re.sub(r"\W+", "-", jax.devices()[0].device_kind.lower())


def machine() -> dict[str, Any]:
    """The card and the versions."""
    device = jax.devices()[0]
    installed = {each.name: each.version for each in importlib.metadata.distributions()}
    return {
        "date": datetime.date.today().isoformat(),
        "card": device.device_kind,
        "devices": jax.device_count(),
        "backend": f"{device.platform}, {device.client.platform_version}",
        "cores": os.cpu_count(),
        "compilations at once": THREADS,
        "python": platform.python_version(),
        "versions": {
            k: v for k, v in installed.items() if _PACKAGES.fullmatch(k or "")
        },
        "default precision": jax.config.jax_default_matmul_precision,
    }


def write(path: Path, contents: dict[str, Any]) -> None:
    """A process that is stopped leaves the old contents or the new."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps(contents, indent=1) + "\n", "utf-8")
    partial.replace(path)
