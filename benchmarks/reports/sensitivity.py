"""What a wrong `grad_bound` or `initial_scale` costs, and how it shows.

    python -m benchmarks.reports.sensitivity

The problem is the 10-D pseudo-Huber loss with unit noise, whose true G is 2.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import vcftrl
from vcftrl.experiments import Problem, pseudo_huber

SEEDS = 100


def train(
    problem: Problem, optimizer: optax.GradientTransformation, steps: int
) -> tuple[np.ndarray, vcftrl.Diagnostics]:
    """Returns each seed's distances to the minimizer, and the median diagnostics."""

    def step(carry: tuple, key: jax.Array) -> tuple[tuple, jax.Array]:
        x, state = carry
        updates, state = optimizer.update(problem.stochastic_gradient(x, key), state, x)
        x = optax.apply_updates(x, updates)
        return (x, state), jnp.linalg.norm(x - problem.minimizer)

    def one_seed(keys: jax.Array) -> tuple[tuple, jax.Array]:
        return jax.lax.scan(step, (problem.start, optimizer.init(problem.start)), keys)

    keys = jax.random.split(jax.random.key(0), (SEEDS, steps))
    (_, states), distances = jax.jit(jax.vmap(one_seed))(keys)
    return np.asarray(distances), jax.tree.map(np.median, vcftrl.diagnostics(states))


def wrong_bounds(steps: int = 10_000) -> None:
    """Prints the table for `grad_bound`."""
    problem = pseudo_huber(100.0, 10, noise_std=1.0)
    print(f"Minimizer 100 away, {steps:,} steps, median of {SEEDS} seeds\n")
    print("| `grad_bound` | distance left | `max_grad_norm` | `clipped_steps` |")
    print("|---|---|---|---|")
    for bound in (0.02, 0.2, 2.0, 20.0, 200.0, None):
        distances, report = train(problem, vcftrl.vcftrl(bound), steps)
        print(
            f"| {bound} | {np.median(distances[:, -1]):.3g} "
            f"| {report.max_grad_norm:.2f} | {report.clipped_steps:,.0f} |"
        )


def near_start(steps: int = 10_000) -> None:
    """Prints the table for `initial_scale`."""
    problem = pseudo_huber(0.1, 10, noise_std=1.0)
    print(f"\nMinimizer 0.1 away, {steps:,} steps, median of {SEEDS} seeds\n")
    print("| `initial_scale` | farthest from the minimizer | distance left |")
    print("|---|---|---|")
    for scale in (100.0, 10.0, 1.0, 0.1, 0.01):
        distances, _ = train(problem, vcftrl.vcftrl(2.0, initial_scale=scale), steps)
        farthest, last = np.median(distances.max(axis=1)), np.median(distances[:, -1])
        print(f"| {scale} | {farthest:.2g} | {last:.2g} |")


if __name__ == "__main__":
    wrong_bounds()
    near_start()
