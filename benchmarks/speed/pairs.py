"""Each of our optimizers beside its nearest rival, where their costs differ most.

    python -m benchmarks.speed.pairs [--only WORD ...] [--quick]

Timing is as in `benchmarks.speed.steps`: the two take turns, and a ratio is the median
over rounds, with its quartiles.
"""

import argparse
import dataclasses
import functools
import time
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.speed.optimizers import OPTIMIZERS
from benchmarks.speed.steps import TREES, Contender, Shapes, compare, quartiles, ratio


@dataclasses.dataclass(frozen=True)
class Scale:
    """How large the problems are, and how often each is timed."""

    trees: dict[str, Shapes]
    seeds: int = 1024
    steps: int = 1000
    rounds: int = 15
    compilations: int = 3


QUICK = Scale({name: [(8, 4), (4,)] for name in TREES}, 4, 10, 1, 1)


def many_runs(optimizer: optax.GradientTransformation, steps: int) -> Callable:
    """Returns `jit(vmap(scan))` over targets, with a gradient that costs little."""

    def one_run(target: Any) -> Any:
        def step(carry: Any, sign: jax.Array) -> tuple[Any, None]:
            params, state = carry
            grads = jax.tree.map(lambda x, y: x - y + 0.1 * sign, params, target)
            updates, state = optimizer.update(grads, state, params)
            return (optax.apply_updates(params, updates), state), None

        start = optax.tree.zeros_like(target)
        signs = jnp.asarray((-1.0) ** np.arange(steps), jnp.float32)
        return jax.lax.scan(step, (start, optimizer.init(start)), signs)[0][0]

    return jax.jit(jax.vmap(one_run))


def random_targets(seeds: int) -> list[jax.Array]:
    """Returns 20 numbers in two leaves for each seed."""
    rng = np.random.default_rng(0)
    return [jnp.asarray(rng.standard_normal((seeds, n), np.float32)) for n in (16, 4)]


def many_seeds(names: tuple[str, str], scale: Scale) -> str:
    """Times whole runs."""
    targets = random_targets(scale.seeds)
    programs = [many_runs(OPTIMIZERS[name](), scale.steps) for name in names]

    def seconds(program: Callable) -> float:
        start = time.perf_counter()
        jax.block_until_ready(program(targets))
        return time.perf_counter() - start

    rounds = [[*map(seconds, programs)] for _ in range(scale.rounds + 1)]
    return quartiles([ours / theirs for ours, theirs in rounds[1:]])


def step_time(tree: str, names: tuple[str, str], scale: Scale) -> str:
    """Times a donated step on one of the trees."""
    chosen = {name: OPTIMIZERS[name] for name in names}
    return ratio(*compare(scale.trees[tree], chosen, scale.rounds).values())


def compile_time(names: tuple[str, str], scale: Scale) -> str:
    """Times cold compilations for 200 leaves."""
    like = [jnp.ones(shape) for shape in scale.trees["200x5000"]]
    rounds = [
        [Contender.build(OPTIMIZERS[name](), like).compile_seconds for name in names]
        for _ in range(scale.compilations)
    ]
    return quartiles([ours / theirs for ours, theirs in rounds])


def temporaries(tree: str, dtype: str, names: tuple[str, str], scale: Scale) -> str:
    """Returns the temporaries of each one's donated step, in parameter trees."""
    like = [jnp.ones(shape, dtype) for shape in scale.trees[tree]]
    built = (Contender.build(OPTIMIZERS[name](), like) for name in names)
    sizes = (each.compiled.memory_analysis().temp_size_in_bytes for each in built)
    tree_bytes = sum(leaf.nbytes for leaf in like)
    return " against ".join(f"{size / tree_bytes:.1f}" for size in sizes)


def fusions(programs: Iterable[jax.stages.Compiled]) -> str:
    """Counts the fused kernels of each program, those in branches included."""
    return " against ".join(f"{p.as_text().count(' fusion('):,}" for p in programs)


def many_seed_fusions(names: tuple[str, str], scale: Scale) -> str:
    """Counts the kernels of whole runs."""
    targets = random_targets(scale.seeds)
    programs = (many_runs(OPTIMIZERS[name](), scale.steps) for name in names)
    return fusions(program.lower(targets).compile() for program in programs)


def many_leaf_fusions(names: tuple[str, str], scale: Scale) -> str:
    """Counts the kernels of a step on 200 leaves."""
    like = [jnp.ones(shape) for shape in scale.trees["200x5000"]]
    return fusions(Contender.build(OPTIMIZERS[name](), like).compiled for name in names)


MEASURES: dict[str, Callable[[tuple[str, str], Scale], str]] = {
    "many seeds": many_seeds,
    "step, 10 × 10⁶": functools.partial(step_time, "10x1e6"),
    "step, transformer": functools.partial(step_time, "transformer"),
    "compiling 200 leaves": compile_time,
    "temporaries, float32": functools.partial(temporaries, "10x1e6", "float32"),
    "temporaries, bfloat16": functools.partial(temporaries, "10x1e6", "bfloat16"),
    "temporaries, transformer": functools.partial(
        temporaries, "transformer", "float32"
    ),
    "fusions, many seeds": many_seed_fusions,
    "fusions, 200 leaves": many_leaf_fusions,
}
ROWS = [
    ("many seeds", "vcftrl, no params", "Adam"),
    ("many seeds", "vcftrl", "Adam"),
    ("many seeds", "vcftrl, by coordinate", "Adam"),
    ("many seeds", "Prodigy", "Adam"),
    ("many seeds", "COCOB", "Adam"),
    ("many seeds", "vcftrl", "Prodigy"),
    ("many seeds", "parameter_free", "Adam"),
    ("many seeds", "parameter_free", "COCOB"),
    ("many seeds", "autotune(adam)", "Adam"),
    ("many seeds", "mechanize(adam)", "Adam"),
    ("many seeds", "auto", "Prodigy"),
    ("step, 10 × 10⁶", "vcftrl, by coordinate", "COCOB"),
    ("temporaries, float32", "vcftrl, by coordinate", "COCOB"),
    ("compiling 200 leaves", "vcftrl, by leaf", "Adam"),
    ("compiling 200 leaves", "auto", "Prodigy"),
    ("temporaries, bfloat16", "vcftrl", "Prodigy"),
    ("temporaries, bfloat16", "auto", "Prodigy"),
    ("step, transformer", "autotune(adam)", "mechanize(adam)"),
    ("temporaries, transformer", "autotune(adam)", "mechanize(adam)"),
    ("fusions, many seeds", "vcftrl", "Adam"),
    ("fusions, many seeds", "auto", "Prodigy"),
    ("fusions, 200 leaves", "vcftrl, by leaf", "Adam"),
    ("fusions, 200 leaves", "auto", "Prodigy"),
]


def main() -> None:
    """Prints a row for each pair."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", nargs="+", default=[], help="words of a row")
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    scale = QUICK if options.quick else Scale(TREES)
    print("| case | ours | rival | ours ÷ rival |\n|---|---|---|---|")
    for case, ours, rival in ROWS:
        label = f"| {case} | {ours} | {rival} |"
        if all(word in label for word in options.only):
            print(label, MEASURES[case]((ours, rival), scale), "|", flush=True)


if __name__ == "__main__":
    main()
