"""The Bregman divergence of the regularizer φ(x) = ψ(‖x‖, S, Q)."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from vcftrl.theory._arguments import (
    FINITE,
    NON_NEGATIVE,
    POSITIVE,
    Floats,
    check_broadcast,
    checked,
    in_domain,
)
from vcftrl.theory._psi import tangent

# Radii within this fraction of each other are integrated rather than subtracted.
_CLOSE = 0.1
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


def bregman_divergence(
    u: ArrayLike, x: ArrayLike, s: ArrayLike, q: ArrayLike
) -> Floats:
    r"""The Bregman divergence of $\phi(x) = \psi(\|x\|, S, Q)$.

    $$B(u, x) = \phi(u) - \phi(x) - \langle\nabla\phi(x), u - x\rangle$$

    It stays accurate and non-negative as $x$ approaches $u$, where these three terms
    cancel. Norms must be small enough for $\phi$ to be finite, about 1e305.

    Args:
        u: Vectors along the last axis, measured from the start $x_0$. A scalar is a
            vector of length 1.
        x: Vectors of the same length.
        s: $S > 0$, not $S^2$. It broadcasts against the vectors' leading axes.
        q: $Q \ge 0$, likewise.

    Returns:
        One value for each pair of vectors.

    Examples:
        >>> bregman_divergence([3.0, 4.0], [[3.0, 4.0], [0.0, 0.0]], 2.0, 0.0).round(4)
        array([ 0.    , 24.0259])

    References:
        Orabona and Pál (2021), Section 3 and Lemma 24.
    """
    u = np.atleast_1d(in_domain("u", u, FINITE))
    x = np.atleast_1d(in_domain("x", x, FINITE))
    s, q = checked(s=(s, POSITIVE), q=(q, NON_NEGATIVE))
    if u.shape[-1] != x.shape[-1]:
        raise ValueError(
            "u and x must hold vectors of one length along their last axis, got "
            f"shapes {u.shape} and {x.shape}."
        )
    check_broadcast(u=u.shape[:-1], x=x.shape[:-1], s=s.shape, q=q.shape)

    (u_norm, u_unit), (x_norm, x_unit) = _polar(u), _polar(x)
    at_u, at_x = tangent(u_norm, s, q), tangent(x_norm, s, q)
    with np.errstate(all="ignore"):
        radial = np.where(
            np.abs(u_norm - x_norm) < _CLOSE * x_norm,
            _taylor_remainder(u_norm, x_norm, s, q),
            at_u.rise - at_x.rise - at_x.slope * (u_norm - x_norm),
        )
        one_minus_cosine = np.sum((u_unit - x_unit) ** 2, axis=-1) / 2
        return radial + at_x.slope * (u_norm * one_minus_cosine)


def _polar(vectors: Floats) -> tuple[Floats, Floats]:
    """Norms and directions; the zero vector has direction zero."""
    norm = np.hypot.reduce(vectors, axis=-1, initial=0.0)
    return norm, vectors / np.where(norm > 0, norm, 1)[..., None]


def _taylor_remainder(end: Floats, start: Floats, s: Floats, q: Floats) -> Floats:
    """∫ ψ″(r)(end − r) dr from start to end, in two pieces split where ψ″ jumps."""
    width = end - start
    jump = np.exp(s**2 / 4 - q) / 2 - start
    split = np.clip(jump, np.minimum(width, 0), np.maximum(width, 0))
    total = np.zeros_like(split)
    for low, high in ((0, split), (split, width)):
        half = (high - low) / 2
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            offset = low + half * (1 + node)
            curvature = tangent(start + offset, s, q).curvature
            total = total + weight * half * curvature * (width - offset)
    return total
