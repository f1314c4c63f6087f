"""The description of a stochastic optimization problem."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax

from vcftrl.experiments import _arguments

_SOLVER_ERROR = 1e-2  # relative; enough for a minimizer that is rounded to bfloat16


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    r"""A function $F$ to minimize, its noisy gradient, and what is known about them.

    The functions take a pytree shaped like `start` and must work under `jax.jit`
    and `jax.vmap`. Data bound to them with `jax.tree_util.Partial` is passed to the
    compiled loop as an argument, so problems that differ only in such data share one
    compilation. `dataclasses.replace` makes a variant, such as another start.

    Attributes:
        objective: `objective(params)` is the scalar $F$, without noise.
        stochastic_gradient: `stochastic_gradient(params, key)` estimates $\nabla F$.
        start: $x_0$, a pytree of floating-point arrays.
        minimizer: $x^*$. Gaps and distances are measured from it.
        grad_bound: $G$, a bound on the norm of every stochastic gradient.
        smoothness: $L$, a Lipschitz constant of $\nabla F$.
        noise_std: $\sigma$, with $\mathbb{E}\|g - \nabla F\|^2 \le \sigma^2$.
        gap: `gap(params)` is $F - F^*$. Give it where subtracting
            `objective(minimizer)` would lose digits or where only $F^*$ is known.
        projection: The Euclidean projection on a closed convex set, for minimizing $F$
            on that set. The start is projected, gaps are measured from the set's
            `minimizer`, and `run` wraps each optimizer in `vcftrl.constrained`.
        held_out: `held_out(params)` is a loss that `run` records and nothing trains on.
        draw_start: `draw_start(key)` gives each seed its own start, like `start`.

    Examples:
        >>> import jax.numpy as jnp
        >>> def objective(x):
        ...     return jnp.log(jnp.cosh(x - 3.0))
        >>> def stochastic_gradient(x, key):
        ...     return jnp.tanh(x - 3.0) + jax.random.uniform(key, minval=-1.0)
        >>> Problem(objective, stochastic_gradient, 0.0, minimizer=3.0).distance
        3.0
    """

    objective: Callable[[Any], jax.Array]
    stochastic_gradient: Callable[[Any, jax.Array], Any]
    start: Any
    _: dataclasses.KW_ONLY
    minimizer: Any = None
    grad_bound: float | None = None
    smoothness: float | None = None
    noise_std: float | None = None
    gap: Callable[[Any], jax.Array] | None = None
    projection: Callable[[Any], Any] | None = None
    held_out: Callable[[Any], jax.Array] | None = None
    draw_start: Callable[[jax.Array], Any] | None = None

    def __post_init__(self) -> None:
        self._convert("objective", _function)
        self._convert("stochastic_gradient", _function)
        self._convert("start", _arguments.point)
        for name, convert in (
            ("minimizer", _arguments.point),
            ("grad_bound", _arguments.positive),
            ("smoothness", _arguments.non_negative),
            ("noise_std", _arguments.non_negative),
            ("gap", _function),
            ("projection", _function),
            ("held_out", _function),
            ("draw_start", _function),
        ):
            if getattr(self, name) is not None:
                self._convert(name, convert)
        if self.minimizer is not None:
            _arguments.check_shaped_like_start("minimizer", self.minimizer, self.start)
        if self.projection is not None:
            self._move_into(self.projection)

    @property
    def distance(self) -> float:
        r"""$D = \|x^* - x_0\|$, which the bounds depend on. It needs `minimizer`."""
        if self.minimizer is None:
            raise ValueError("The distance is unknown: give the Problem a minimizer.")
        return float(np.linalg.norm(flatten(self.minimizer) - flatten(self.start)))

    def _move_into(self, projection: Callable[[Any], Any]) -> None:
        def project(name: str, point: Any) -> Any:
            projected = projection(point)
            _arguments.check_shaped_like_start(f"projection({name})", projected, point)
            projected = optax.tree.cast_like(projected, point)
            return _arguments.point(f"projection({name})", projected)

        self._convert("start", project)
        if self.minimizer is None:
            return
        given = flatten(self.minimizer)
        excess = np.linalg.norm(flatten(project("minimizer", self.minimizer)) - given)
        if excess > _SOLVER_ERROR * (np.linalg.norm(given) + self.distance):
            raise ValueError(
                f"minimizer lies {excess:.3g} outside the set that projection keeps "
                "to. Give the minimizer on that set, or None."
            )

    def _convert(self, name: str, convert: Callable[[str, Any], Any]) -> None:
        object.__setattr__(self, name, convert(name, getattr(self, name)))


def flatten(tree: Any, *, batch_axes: int = 0) -> np.ndarray:
    """Joins a pytree's leaves into float64 vectors, behind their leading axes."""
    leaves = [np.asarray(leaf, np.float64) for leaf in jax.tree.leaves(tree)]
    rows = [leaf.reshape(*leaf.shape[:batch_axes], -1) for leaf in leaves]
    return np.concatenate(rows, axis=-1)


def _function(name: str, value: Any) -> Any:
    if not callable(value):
        raise TypeError(f"{name} must be a function, got {_arguments.brief(value)}.")
    return value
