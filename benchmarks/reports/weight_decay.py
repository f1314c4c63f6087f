"""What weight decay does for `auto_kron`, with little data and on the benchmark.

python -m benchmarks.reports.weight_decay
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import linen
from sklearn.datasets import load_digits

import vcftrl
from benchmarks.harness import rivals
from benchmarks.harness.method import Knobs
from benchmarks.harness.scores import summary
from benchmarks.harness.trial import trial
from benchmarks.harness.workload import Params
from benchmarks.reports.markdown import table
from benchmarks.reports.tables import LOSSES
from benchmarks.speed.optimizers import step_of

# λ = a + b / √T. Rates fall as 1/√T, so b keeps a run's whole decay the same.
CHOICES = {"0": (0.0, 0.0), "0.1": (0.1, 0.0), "1/√T": (0.0, 1.0), "3/√T": (0.0, 3.0)}
_DIGIT_STEPS, _DIGITS_SEEN = 2000, 1200


def decayed(steps: int, knobs: Knobs) -> optax.GradientTransformation:
    """Returns `auto_kron` with one of the choices."""
    fixed, falling = knobs.switches
    strength = fixed + falling / steps**0.5
    return vcftrl.auto_kron(
        steps, weight_decay=strength, weight_decay_mask=rivals.decays
    )


def on_digits(build: Any, every: list[Knobs]) -> list[float]:
    """The test loss of a 64-64-10 network for each of the knobs, on five seeds."""
    images, labels = map(jnp.asarray, load_digits(return_X_y=True))
    model = linen.Sequential([linen.Dense(64), linen.relu, linen.Dense(10)])

    def loss(params: Params, rows: jax.Array) -> jax.Array:
        logits: Any = model.apply(params, images[rows] / 16)
        return optax.softmax_cross_entropy_with_integer_labels(
            logits, labels[rows]
        ).mean()

    @jax.jit
    def run(knobs: Knobs, seed: int) -> jax.Array:
        def step(carry: Any, rows: jax.Array) -> tuple[Any, None]:
            return step_of(optimizer)(carry, jax.grad(loss)(carry[0], rows)), None

        optimizer, keys = (
            build(_DIGIT_STEPS, knobs),
            jax.random.split(jax.random.key(seed)),
        )
        start = model.init(keys[0], images)
        batches = jax.random.randint(keys[1], (_DIGIT_STEPS, 32), 0, _DIGITS_SEEN)
        (end, _), _ = jax.lax.scan(step, (start, optimizer.init(start)), batches)
        return loss(end, jnp.arange(_DIGITS_SEEN, len(images)))

    return [
        float(np.median([run(knobs, seed) for seed in range(5)])) for knobs in every
    ]


def main() -> None:
    """Prints a row for each choice, and AdamW's best on the digits."""
    digits = on_digits(decayed, [Knobs(switches=each) for each in CHOICES.values()])
    runs = trial(decayed, variants=CHOICES, rivals=())
    losses = [each for each in LOSSES if each.name in runs["0"]]

    def row(name: str, test_loss: float) -> list[str]:
        _, mean, worst, _ = summary(
            {
                w.name: runs[name][w.name][w.score] / runs["0"][w.name][w.score]
                for w in losses
            }
        )
        return [name, f"{test_loss:.2f}", f"{mean:.3f}", f"{worst:.2f}"]

    header = [
        "`weight_decay`",
        "test loss on digits",
        f"mean of {len(losses)}",
        "worst",
    ]
    print(table(header, map(row, CHOICES, digits)))
    for decay in (0.0, rivals.USUAL_WEIGHT_DECAY):
        grid = [Knobs(rate, decay) for rate in (3e-4, 1e-3, 3e-3, 0.01, 0.03)]
        best = min(on_digits(rivals.ADAMW.family.build, grid))
        print(f"AdamW on digits, at its best rate, with {decay:g}: {best:.2f}")


if __name__ == "__main__":
    main()
