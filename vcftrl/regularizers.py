"""Regularizers for `vcftrl.rescaled_ftrl`, and the protocol for writing one."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from vcftrl._numerics import _arguments, _blocks, _leaves
from vcftrl._paper._linearithmic import Linearithmic

__all__ = ["Regularizer", "linearithmic", "quadratic"]


class Regularizer(Protocol):
    r"""A sequence of regularizers $\phi_t$, given by $\nabla\phi_t^*$.

    Any object with these three methods is one; it need not inherit from this class.
    The methods run under `jax.jit`, so they must be pure, and the object must not
    change after its first use. The state is any pytree of arrays. `theta` and `ell`
    have the parameters' tree, with real leaves of at least float32; a complex
    parameter appears with a last axis for its real and imaginary parts.

    Examples:
        Soft thresholding, from $\phi(x) = \|x\|^2/2 + \|x\|_1$:

        >>> import jax, jax.numpy as jnp, vcftrl
        >>> class ElasticNet:
        ...     def init(self, theta):
        ...         return ()
        ...
        ...     def update(self, state, ell):
        ...         return state
        ...
        ...     def conjugate_gradient(self, theta, state):
        ...         return jax.tree.map(lambda x: x - jnp.clip(x, -1, 1), theta)
        >>> optimizer = vcftrl.rescaled_ftrl(ElasticNet(), learning_rate=1.0)
        >>> state = optimizer.init(jnp.zeros(2))
        >>> print(optimizer.update(jnp.array([-2.5, -0.5]), state)[0])
        [1.5 0. ]
    """

    def init(self, theta: Any, /) -> Any:
        r"""Returns the state that defines $\phi_1$. `theta` is all zeros."""

    def update(self, state: Any, ell: Any, /) -> Any:
        r"""Returns the state of $\phi_{t+1}$, given that of $\phi_t$ and $\ell_t$."""

    def conjugate_gradient(self, theta: Any, state: Any, /) -> Any:
        r"""Returns $\arg\min_x \phi(x) - \langle\theta, x\rangle$, that is $x - x_0$.

        In the first state it must be 0 at $\theta = 0$, so that $x_1 = x_0$.
        """


def linearithmic(
    initial_scale: ArrayLike = 1.0, *, blocks: _blocks.Blocks = "global"
) -> Regularizer:
    r"""The paper's regularizer, which grows like $\|x\| \ln \|x\|$.

    Its guarantees need $\|\ell_t\| \le 1$. `vcftrl.vcftrl` enforces that by clipping;
    `vcftrl.rescaled_ftrl` leaves it to your learning rate.

    Args:
        initial_scale: ε, which multiplies every offset from the start.
        blocks: `"global"`, `"leaf"` or `"coordinate"`: what each norm sums over.
    """
    return Linearithmic.checked(initial_scale, blocks)


def quadratic(strength: optax.ScalarOrSchedule = 1.0) -> Regularizer:
    r"""The regularizer $\phi(x) = \lambda \|x\|^2 / 2$.

    Strength 1 gives SGD. A growing strength with learning rate 1 gives dual averaging.

    Args:
        strength: λ > 0, or an Optax schedule for it. The first update uses count 0.
    """
    if not callable(strength):
        _arguments.check_positive("strength", strength, ", or a schedule")
    return _Quadratic(strength)


class _QuadraticState(NamedTuple):
    rounds: jax.Array
    gain: jax.Array  # 1/λ; stored, since `optax.inject_hyperparams` may change λ


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Quadratic:
    strength: optax.ScalarOrSchedule

    def init(self, theta: Any) -> _QuadraticState:
        dtype = _leaves.working_dtype(theta)
        return _QuadraticState(jnp.zeros((), jnp.int32), jnp.zeros((), dtype))

    def update(self, state: _QuadraticState, ell: Any) -> _QuadraticState:
        strength = _arguments.evaluate(self.strength, state.rounds)
        return _QuadraticState(
            rounds=jnp.asarray(optax.safe_increment(state.rounds)),
            gain=1 / _arguments.as_real(strength, state.gain.dtype),
        )

    def conjugate_gradient(self, theta: Any, state: _QuadraticState) -> Any:
        return _blocks.multiply("global", state.gain, theta)
