"""Two small networks, each trained for 10³, 10⁴ and 10⁵ steps."""

import numpy as np

from benchmarks.harness.workload import Batch, Params, Problem, Setting, Workload
from benchmarks.workloads.debian_data import pooled_fashion
from benchmarks.workloads.plain_models import mlp
from benchmarks.workloads.supervised import Examples, squared, supervised, validator


def _passes() -> Problem:
    return supervised(pooled_fashion(7), mlp(49, 32, 32, 10), 16_384)


def _stream() -> Problem:
    rng = np.random.default_rng(0)
    hidden, output = rng.normal(size=(12, 48)) / 2, rng.normal(size=(48, 4)) / 5
    student = mlp(12, 32, 32, 4)

    def draw(rng: np.random.Generator, shape: tuple[int, ...]) -> Examples:
        inputs = rng.normal(size=(*shape, 12))
        targets = np.tanh(inputs @ hidden) @ output + rng.normal(0, 0.2, (*shape, 4))
        return inputs.astype(np.float32), targets.astype(np.float32)

    def loss(params: Params, batch: Batch) -> float:
        return squared(student.apply(params, batch[0]), batch[1]).mean()

    return Problem(student.start, draw, loss, validator(loss, draw(rng, (16_384,))))


WORKLOADS = tuple(
    Workload(
        f"{name}-{steps // 1000}k", summary, build, Setting(steps, 16), first_rate=rate
    )
    for name, summary, build in (
        ("passes", "MLP 49-32-32-10 on 43,616 shrunken Fashion-MNIST images", _passes),
        ("stream", "MLP 12-32-32-4 on a noisy teacher; every example is new", _stream),
    )
    for steps, rate in ((1000, 1e-2), (10_000, 1e-2), (100_000, 10**-2.5))
)
