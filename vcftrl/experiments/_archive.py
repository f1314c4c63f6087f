"""A tree of arrays, numbers and text in one `.npz` file, with no pickle."""

from __future__ import annotations

import json
import os
import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

FORMAT = 1
_NUMBER, _LAYOUT = "vcftrl_format", "layout"


def write(path: str | os.PathLike[str], tree: Any) -> None:
    """Replaces the file only once the new one is whole."""
    arrays: dict[str, Any] = {}
    layout = json.dumps(_encoded(tree, arrays)).encode()
    arrays |= {_NUMBER: FORMAT, _LAYOUT: np.frombuffer(layout, np.uint8)}
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {target.parent} to save in.")
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        with (draft := Path(folder) / "draft").open("wb") as file:
            np.savez_compressed(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)


def read(path: str | os.PathLike[str]) -> Any:
    """Returns the tree, or raises a `ValueError` unless `write` made the file."""
    with Path(path).open("rb") as file:
        try:
            arrays = np.lib.npyio.NpzFile(file, allow_pickle=False)
            if (number := int(arrays[_NUMBER])) == FORMAT:
                return _decoded(json.loads(arrays[_LAYOUT].tobytes()), arrays)
        except Exception:  # zipfile, zlib, NumPy and JSON each have their own
            raise unreadable(path) from None
    raise ValueError(
        f"{path} is in format {number}, but this release of vcftrl reads format "
        f"{FORMAT}. Install the release that saved it, or a later one."
    )


def unreadable(path: str | os.PathLike[str]) -> ValueError:
    """The error for a file that is damaged or foreign."""
    return ValueError(f"{path} was not saved by vcftrl.experiments, or is damaged.")


def _encoded(node: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(node, np.ndarray | np.generic | jax.Array):
        array, name = np.asarray(node), str(len(arrays))
        # NumPy's own format has no bfloat16.
        arrays[name] = (
            array.view(f"u{array.itemsize}") if array.dtype.kind == "V" else array
        )
        return {"array": [name, array.dtype.name]}
    if node is None or isinstance(node, str | int | float):
        return node
    if type(node) in (list, tuple):
        return {type(node).__name__: [_encoded(child, arrays) for child in node]}
    if type(node) is not dict:  # a user's class, which only a pickle could bring back
        children = jax.tree.leaves_with_path(node, is_leaf=lambda x: x is not node)
        node = {jax.tree_util.keystr(key, simple=True): x for key, x in children}
    return {"dict": [[_encoded(x, arrays) for x in pair] for pair in node.items()]}


def _decoded(node: Any, arrays: Any) -> Any:
    if not isinstance(node, dict):
        return node
    ((kind, contents),) = node.items()
    if kind == "array":
        return arrays[contents[0]].view(jnp.dtype(contents[1]))
    if kind == "dict":
        return {_decoded(key, arrays): _decoded(x, arrays) for key, x in contents}
    return {"list": list, "tuple": tuple}[kind](_decoded(x, arrays) for x in contents)
