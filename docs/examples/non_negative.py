"""Non-negative regression on scikit-learn's diabetes data, beside tuned rivals.

The data is that of Efron, Hastie, Johnstone and Tibshirani. Run
`python docs/examples/non_negative.py`; it needs scikit-learn.
"""

from collections.abc import Callable

import jax
import numpy as np
import optax
from optax.projections import projection_non_negative
from scipy.optimize import nnls
from sklearn.datasets import load_diabetes
from sklearn.model_selection import train_test_split

import vcftrl

STEPS, BATCH, SEEDS = 3000, 8, 16
RATES = np.logspace(-4, 1, 11)

Build = Callable[[jax.Array], optax.GradientTransformation]


def load() -> list[np.ndarray]:
    """Returns training and held-out features, then the same two sets of targets."""
    parts = train_test_split(
        *load_diabetes(return_X_y=True, scaled=False), test_size=0.3, random_state=0
    )
    mean, scale, level = parts[0].mean(axis=0), parts[0].std(axis=0), parts[2].mean()
    return [(x - mean) / scale for x in parts[:2]] + [y - level for y in parts[2:]]


def train(build: Build, rates: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Returns the final weights for each rate and seed."""

    def run(rate: jax.Array, rows: jax.Array, targets: jax.Array) -> jax.Array:
        optimizer = build(rate)

        def step(carry: tuple, batch: tuple) -> tuple:
            (weights, state), (rows, targets) = carry, batch
            grad = (rows @ weights - targets) @ rows / BATCH
            updates, state = optimizer.update(grad, state, weights)
            # The rivals need this, and it leaves the others' weights as they are.
            return (projection_non_negative(weights + updates), state), None

        start = np.zeros(x.shape[1], np.float32)
        return jax.lax.scan(step, (start, optimizer.init(start)), (rows, targets))[0][0]

    batches = np.random.default_rng(0).integers(len(x), size=(SEEDS, STEPS, BATCH))
    runs = jax.vmap(jax.vmap(run, (None, 0, 0)), (0, None, None))
    return np.asarray(jax.jit(runs)(rates, x[batches], y[batches]), np.float64)


def ours(optimizer: optax.GradientTransformation) -> Build:
    """Has no use for a rate."""
    return lambda _: vcftrl.constrained(optimizer, projection_non_negative)


def decaying(optimizer: Callable) -> Build:
    """Decays the rate linearly to 0."""
    return lambda rate: optimizer(lambda count: rate * (1 - count / STEPS))


UNTUNED = {
    "`autotune(adam, total_steps)`": ours(vcftrl.autotune(optax.adam(1.0), STEPS)),
    "`parameter_free(total_steps)`": ours(vcftrl.parameter_free(STEPS)),
    '`vcftrl(None, blocks="coordinate")`': ours(
        vcftrl.vcftrl(None, blocks="coordinate")
    ),
    "`vcftrl(None)`": ours(vcftrl.vcftrl(None)),
}
TUNED = {"projected SGD": decaying(optax.sgd), "projected Adam": decaying(optax.adam)}


def main() -> None:
    """Prints the mean over seeds of each method's results, as a Markdown table."""
    x, held_x, y, held_y = load()
    best = nnls(x, y)[0]

    def loss(weights: np.ndarray, x: np.ndarray, y: np.ndarray) -> float:
        return float(np.mean((weights @ x.T - y) ** 2) / 2)

    def show(name: str, weights: np.ndarray) -> None:
        training = loss(weights, x, y)
        zeros = np.sum((weights == 0) & (best == 0), axis=-1).mean()
        print(
            f"| {name} | {training:.1f} | {training - loss(best, x, y):.2f} "
            f"| {loss(weights, held_x, held_y):.1f} | {zeros:.1f} |"
        )

    print("| method | training loss | gap | held-out loss | zeros found |")
    print("|---|---|---|---|---|")
    show("SciPy's `nnls`", best)
    for name, build in TUNED.items():
        results = train(build, RATES, x, y)
        with np.errstate(over="ignore", invalid="ignore"):
            winner = np.nanargmin([loss(weights, x, y) for weights in results])
        show(f"{name}, tuned to {RATES[winner]:.2g}", results[winner])
    for name, build in UNTUNED.items():
        show(name, train(build, RATES[:1], x, y)[0])


if __name__ == "__main__":
    main()
