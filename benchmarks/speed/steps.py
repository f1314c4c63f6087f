"""Time per step, memory and compile time, against Optax's optimizers.

    python -m benchmarks.speed.steps [--trees NAME ...] [--quick]

A step is `update` plus `apply_updates`, jitted with parameters and state donated.
Contenders take turns within each round, so that a slow spell of the machine reaches
all of them. A ratio is the median over rounds, with its quartiles.
"""

import argparse
import dataclasses
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.typing import ArrayLike

from benchmarks.speed.optimizers import OPTIMIZERS, Build, start_of, step_of

Shapes = list[tuple[int, ...]]


def transformer(width: int, layers: int, vocabulary: int) -> Shapes:
    """Returns the shapes of a decoder's embeddings, matrices, biases and norms."""
    matrices = [
        (width, 3 * width),
        (width, width),
        (width, 4 * width),
        (4 * width, width),
    ]
    layer = matrices + [(columns,) for _, columns in matrices] + [(width,)] * 4
    return [(vocabulary, width), (512, width), *layer * layers, (width,), (width,)]


TREES: dict[str, Shapes] = {
    "10x1e6": [(10**6,)] * 10,
    "200x5000": [(5000,)] * 200,
    "transformer": transformer(width=384, layers=6, vocabulary=8192),
    "10x1e7": [(10**7,)] * 10,
}

CONTENDERS = (
    *("Adam", "SGD with momentum", "Adam with clipping", "Prodigy", "COCOB"),
    *("vcftrl", "vcftrl, no params", "vcftrl, by leaf", "vcftrl, by coordinate"),
    *("parameter_free", "auto", "autotune(adam)", "mechanize(adam)"),
)


@dataclasses.dataclass
class Contender:
    """A compiled step, the buffers that it works on, and its timings."""

    compiled: Any
    carry: Any
    compile_seconds: float
    step_seconds: list[float] = dataclasses.field(default_factory=list)

    @classmethod
    def build(cls, optimizer: optax.GradientTransformation, like: Any) -> "Contender":
        """Compiles a step from cold caches; the time includes tracing."""
        carry, step = (
            jax.block_until_ready(start_of(optimizer)(like)),
            step_of(optimizer),
        )
        jax.clear_caches()
        start = time.perf_counter()
        compiled = jax.jit(step, donate_argnums=0).lower(carry, like).compile()
        return cls(compiled, carry, time.perf_counter() - start)

    def run(self, gradients: list[Any], repeats: int) -> float:
        """Returns the seconds per step over `repeats` passes through `gradients`."""
        start = time.perf_counter()
        for grads in gradients * repeats:
            self.carry = self.compiled(self.carry, grads)
        jax.block_until_ready(self.carry)
        return (time.perf_counter() - start) / (len(gradients) * repeats)


def compare(
    shapes: Shapes, optimizers: dict[str, Build], rounds: int
) -> dict[str, Contender]:
    """Times the optimizers on one tree."""
    rng = np.random.default_rng(0)
    grads = [jnp.asarray(rng.standard_normal(shape, np.float32)) for shape in shapes]
    # Alternating signs keep every optimizer in its ordinary range, far from overflow.
    gradients = [grads, [-leaf for leaf in grads]]
    repeats = int(np.clip(3e7 // optax.tree.size(grads), 1, 15))
    contenders = {
        name: Contender.build(build(), grads) for name, build in optimizers.items()
    }
    for contender in contenders.values():
        contender.run(gradients, 1)
    for _ in range(rounds):
        for name in rng.permutation(list(optimizers)):
            contenders[name].step_seconds.append(
                contenders[name].run(gradients, repeats)
            )
    return contenders


def quartiles(values: ArrayLike) -> str:
    """Formats a median and its quartiles."""
    return "{:.2f} ({:.2f}–{:.2f})".format(*np.percentile(values, [50, 25, 75]))


def ratio(contender: Contender, rival: Contender) -> str:
    """Formats the ratios of step times within rounds."""
    return quartiles(np.divide(contender.step_seconds, rival.step_seconds))


def report(name: str, shapes: Shapes, contenders: dict[str, Contender]) -> None:
    """Prints one tree's results as a Markdown table."""
    size = sum(int(np.prod(shape)) for shape in shapes)
    print(f"\n{name}: {size:,} parameters in {len(shapes)} leaves\n")
    print("| optimizer | ms | × Adam | state | temporaries | compile, s |")
    print("|---|---|---|---|---|---|")
    for label, contender in contenders.items():
        state = sum(x.nbytes for x in jax.tree.leaves(contender.carry[1]))
        temporaries = contender.compiled.memory_analysis().temp_size_in_bytes
        print(
            f"| {label} | {1e3 * np.median(contender.step_seconds):.1f} "
            f"| {ratio(contender, contenders['Adam'])} | {state / (4 * size):.2f} "
            f"| {temporaries / (4 * size):.2f} | {contender.compile_seconds:.2f} |"
        )
    if {"auto", "Prodigy"} <= contenders.keys():
        print(f"\nauto × Prodigy: {ratio(contenders['auto'], contenders['Prodigy'])}")


def main() -> None:
    """Runs the benchmark."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--trees", nargs="+", choices=TREES, default=list(TREES))
    parser.add_argument("--only", nargs="+", choices=CONTENDERS, help="beside Adam")
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    names = ["Adam", *(options.only or CONTENDERS)]
    optimizers = {name: OPTIMIZERS[name] for name in names}
    trees = {name: TREES[name] for name in options.trees}
    if options.quick:
        trees, options.rounds = {"2x1000": [(1000,)] * 2}, 2
    print(f"JAX {jax.__version__}, Optax {optax.__version__}, {jax.devices()[0]}")
    print("State and temporaries are in parameter-sized buffers.")
    for name, shapes in trees.items():
        report(name, shapes, compare(shapes, optimizers, options.rounds))


if __name__ == "__main__":
    main()
