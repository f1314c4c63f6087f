"""Recognizes kernels, embeddings, heads and vectors from their names and shapes.

The choice decides the layout of `auto_muon`'s state, so it is part of the saved format.
"""

from vcftrl._layers import _axes, _heads
from vcftrl._layers._kinds import Kind, Role, kind_of
from vcftrl._layers._leaf import Leaf, leaves_of, names_of

__all__ = ["Kind", "Leaf", "Role", "leaves_of", "names_of", "recognize"]


def recognize(leaves: list[Leaf]) -> list[Role]:
    """Returns each leaf's role."""
    roles = [
        Role(Kind.VECTOR if axes is None else kind_of(leaf), axes)
        for leaf, axes in zip(leaves, _axes.read(leaves), strict=True)
    ]
    heads = _heads.find(leaves, roles)
    return [
        role._replace(kind=Kind.HEAD) if index in heads else role
        for index, role in enumerate(roles)
    ]
