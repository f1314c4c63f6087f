"""Linear models on the user's data, with gradients from random minibatches."""

from __future__ import annotations

import dataclasses
import functools
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from numpy.typing import ArrayLike
from scipy import optimize

from vcftrl.experiments import _arguments
from vcftrl.experiments._losses import PSEUDO_HUBER, SOFTPLUS, Loss
from vcftrl.experiments._problem import Problem

# The largest gradient accepted at a minimizer, relative to each feature's scale.
_STATIONARY = 1e-6
_INFEASIBLE = 2  # a status of `linprog`


def logistic_regression(
    features: ArrayLike,
    labels: ArrayLike,
    *,
    penalty: float = 0.0,
    batch_size: int = 1,
) -> Problem:
    r"""Binary logistic regression, started from zero weights.

    $$F(w) = \frac1n \sum_i \ln(1 + e^{-y_i \langle x_i, w\rangle})
    + \lambda \sum_j \big(\sqrt{1 + w_j^2} - 1\big)$$

    This penalty, unlike the squared norm, keeps the gradient bounded:
    $G = \max_i \|x_i\| + \lambda\sqrt d$. One long row therefore slows every step,
    so consider scaling the rows. The minimizer comes from L-BFGS in float64.

    Args:
        features: An $n \times d$ array. Append a constant column for an intercept.
        labels: $n$ labels, either in $\{0, 1\}$ or in $\{-1, 1\}$.
        penalty: $\lambda \ge 0$. Separable data has no minimizer without it.
        batch_size: Rows drawn, with replacement, for each gradient.

    Returns:
        The problem, with all its constants.

    Raises:
        ValueError: If there is no minimizer, or L-BFGS cannot find it.

    Examples:
        Three labels in four are 1, so the best intercept is $\ln 3$.

        >>> problem = logistic_regression(np.ones((4, 1)), [1, 1, 1, 0])
        >>> print(f"{problem.minimizer[0]:.4f}", problem.grad_bound)
        1.0986 1.0
    """
    features, labels = _table(features, "labels", labels)
    classes = np.unique(labels)
    if not (set(classes) <= {0, 1} or set(classes) <= {-1, 1}):
        raise ValueError(
            f"labels must be in {{0, 1}} or in {{-1, 1}}, got the values {classes}."
        )
    rows = np.where(labels > 0, -1, 1)[:, None] * features
    penalty = _arguments.non_negative("penalty", penalty)
    batch_size = _arguments.whole_number("batch_size", batch_size)
    if penalty == 0 and _separable(rows):
        raise ValueError(
            "A hyperplane separates the classes, so the loss has no minimizer. "
            "Pass a positive penalty, such as penalty=1e-3."
        )
    return _problem(_Model(SOFTPLUS, rows, np.zeros(len(rows)), penalty, batch_size))


def robust_regression(
    features: ArrayLike,
    targets: ArrayLike,
    *,
    penalty: float = 0.0,
    batch_size: int = 1,
) -> Problem:
    r"""Linear regression under the pseudo-Huber loss, started from zero weights.

    A residual $r = \langle x_i, w\rangle - y_i$ costs $\sqrt{1 + r^2} - 1$, which is
    linear for outliers. The penalty, $G$ and the minimizer are as in
    `logistic_regression`.

    Args:
        features: An $n \times d$ array. Append a constant column for an intercept.
        targets: $n$ real numbers, in units where a typical residual is about 1.
        penalty: $\lambda \ge 0$.
        batch_size: Rows drawn, with replacement, for each gradient.

    Returns:
        The problem, with all its constants.

    Raises:
        ValueError: If L-BFGS cannot find the minimizer.

    Examples:
        >>> problem = robust_regression(np.ones((5, 1)), [2, 2, 2, 2, 1000])
        >>> print(f"{problem.minimizer[0]:.2f}")
        2.26
    """
    features, targets = _table(features, "targets", targets)
    penalty = _arguments.non_negative("penalty", penalty)
    batch_size = _arguments.whole_number("batch_size", batch_size)
    return _problem(_Model(PSEUDO_HUBER, features, targets, penalty, batch_size))


@functools.partial(
    jax.tree_util.register_dataclass,
    meta_fields=["loss", "batch_size"],
    data_fields=["rows", "targets", "penalty"],
)
@dataclasses.dataclass(frozen=True)
class _Model:
    """mean loss(rows w − targets) + penalty Σ pseudo-Huber(w), in NumPy or JAX."""

    loss: Loss
    rows: Any
    targets: Any
    penalty: Any
    batch_size: int

    def residuals(self, w: Any) -> Any:
        return _product(self.rows, w) - self.targets

    def value(self, w: Any, xp: ModuleType = jnp) -> Any:
        fit = self.loss.value(xp, self.residuals(w)).mean()
        return fit + self.penalty * PSEUDO_HUBER.value(xp, w).sum()

    def gradient(self, w: Any, xp: ModuleType = jnp) -> Any:
        slopes = self.loss.slope(xp, self.residuals(w))
        fit = _product(slopes, self.rows) / len(self.rows)
        return fit + self.penalty * PSEUDO_HUBER.slope(xp, w)

    def minibatch_gradient(self, w: jax.Array, key: jax.Array) -> jax.Array:
        batch = jax.random.randint(key, (self.batch_size,), 0, len(self.rows))
        rows, targets = self.rows[batch], self.targets[batch]
        return dataclasses.replace(self, rows=rows, targets=targets).gradient(w)


def _product(left: Any, right: Any) -> Any:
    # By default a TPU multiplies in bfloat16, which puts a floor under the gap.
    with jax.default_matmul_precision("highest"):
        return left @ right


def _problem(model: _Model) -> Problem:
    count, dimension = model.rows.shape
    _arguments.check_memory(
        f"batch_size={model.batch_size:,}", 4 * model.batch_size * dimension
    )
    exact = _solve(model)
    minimizer = jnp.asarray(exact)
    rounded = np.asarray(minimizer, np.float64)
    on_device = jax.tree.map(jnp.asarray, model)
    row_norms = np.linalg.norm(model.rows, axis=1)
    largest_eigenvalue = np.linalg.norm(model.rows, 2) ** 2 / count
    return Problem(
        Partial(_Model.value, on_device),
        Partial(_Model.minibatch_gradient, on_device),
        np.zeros(dimension),
        minimizer=minimizer,
        grad_bound=row_norms.max() + model.penalty * np.sqrt(dimension),
        smoothness=model.loss.curvature * largest_eigenvalue + model.penalty,
        noise_std=np.sqrt(np.mean(row_norms**2) / model.batch_size),
        gap=Partial(
            _gap,
            on_device,
            minimizer,
            jnp.asarray(model.residuals(rounded)),
            float(model.value(rounded, np) - model.value(exact, np)),
        ),
    )


def _gap(
    model: _Model,
    anchor: jax.Array,
    anchor_residuals: jax.Array,
    anchor_gap: float,
    w: jax.Array,
) -> jax.Array:
    """F(w) − F*, from the change since a nearby point that was scored in float64."""
    change = w - anchor
    fit = model.loss.increase(anchor_residuals, _product(model.rows, change)).mean()
    penalty = model.penalty * PSEUDO_HUBER.increase(anchor, change).sum()
    return jnp.maximum(anchor_gap + fit + penalty, 0)


def _solve(model: _Model) -> np.ndarray:
    # L-BFGS works on the change from the least-squares fit, in units of each feature's
    # size. Neither distant targets nor uneven features then hinder it.
    origin = np.linalg.lstsq(model.rows, model.targets, rcond=None)[0]
    sizes = np.sqrt(np.mean(model.rows**2, axis=0)) + model.penalty
    sizes[sizes == 0] = 1

    def value_and_gradient(change: np.ndarray) -> tuple[float, np.ndarray]:
        w = origin + change / sizes
        return model.value(w, np), model.gradient(w, np) / sizes

    solution = optimize.minimize(
        value_and_gradient,
        np.zeros_like(origin),
        jac=True,
        method="L-BFGS-B",
        options={"ftol": 0, "gtol": 1e-12, "maxcor": 50, "maxls": 100},
    )
    remaining = np.abs(solution.jac).max()
    if not remaining <= _STATIONARY:
        raise ValueError(
            f"L-BFGS stopped at a gradient of {remaining:.1e}, short of a minimizer. "
            "Standardize the data, or pass a larger penalty."
        )
    return origin + solution.x / sizes


def _separable(rows: np.ndarray) -> bool:
    """Whether some direction lowers one example's loss and raises none."""
    # By Stiemke's lemma, exactly when no positive weights make the rows sum to zero.
    sizes = np.abs(rows).max(axis=0)
    weights = optimize.linprog(
        np.zeros(len(rows)),
        A_eq=(rows / np.where(sizes > 0, sizes, 1)).T,
        b_eq=np.zeros(rows.shape[1]),
        bounds=(1, None),
    )
    # Any other failure proves nothing, and `_solve` still checks what it finds.
    return weights.status == _INFEASIBLE


def _table(
    features: ArrayLike, name: str, column: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    features = _arguments.finite_array("features", features, ndim=2)
    column = _arguments.finite_array(name, column, ndim=1)
    if len(column) != len(features):
        raise ValueError(
            f"{name} must have one entry for each of the {len(features)} rows of "
            f"features, got {len(column)}."
        )
    if not features.any():
        raise ValueError("features must not all be zero.")
    return features, column
