"""Compiles our steps and the rivals' for an H100, and counts what they would launch.

    make gpu-counts
    python -m benchmarks.gpu_counts [TABLE ...] [--only OPTIMIZER ...]

Nothing is run, so no count is a time. Sizes are in parameter trees, and a step has its
parameters and state donated. What a loop's body or a branch holds is counted once.

"step" is on a transformer of 76 leaves, and "eight-cards" splits each of its leaves.
"seeds" is a step under `vmap`, for 1,024 seeds of 20 numbers.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from benchmarks.gpu_counts import cards, hlo
from benchmarks.reports.markdown import records
from benchmarks.speed.optimizers import (
    ON_MANY_SEEDS,
    ON_TRANSFORMERS,
    OPTIMIZERS,
    start_of,
    step_of,
)
from benchmarks.speed.steps import TREES, Shapes

Row = dict[str, Any]


def _placed(tree: Any, mesh: Mesh) -> Any:
    """Splits each array's first axis among the cards, if they divide it."""

    def place(leaf: Any) -> jax.ShapeDtypeStruct:
        is_split = leaf.ndim and leaf.shape[0] % mesh.size == 0
        sharding = NamedSharding(mesh, P("x") if is_split else P())
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding)

    return jax.tree.map(place, tree)


def _bytes(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def _total(counts: hlo.Counts, what: str, unit: int = 1) -> float:
    return round(sum(counts[place][what] for place in hlo.PLACES) / unit, 2)


def _compile(
    optimizer: optax.GradientTransformation, shapes: Shapes, mesh: Mesh, over: Callable
) -> Row:
    """Counts a step, which `over` may map over seeds."""
    plain = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
    grads, carry = _placed(
        (plain, jax.eval_shape(over(start_of(optimizer)), plain)), mesh
    )
    step = jax.jit(over(step_of(optimizer)), donate_argnums=0)
    jax.clear_caches()
    began = time.perf_counter()
    program = step.lower(carry, grads).compile()
    seconds = time.perf_counter() - began
    counts, tree = hlo.counts(program.as_text()), _bytes(grads)
    return {
        "kernels": _total(counts, "kernels"),
        "copied": _total(counts, "copied bytes", tree),
        "conditionals": _total(counts, "conditionals"),
        "collectives": _total(counts, "collectives"),
        "temporaries": round(program.memory_analysis().temp_size_in_bytes / tree, 2),
        "state": round(_bytes(carry[1]) / tree, 2),
        "compile, s": round(seconds),
    }


class Table(NamedTuple):
    """A step, the optimizers that take it, and what is shown of it."""

    shapes: Shapes
    optimizers: tuple[str, ...]
    columns: tuple[str, ...]
    cards: int = 1
    over: Callable = lambda step: step


_LAUNCHED = "kernels", "conditionals"
TABLES = {
    "step": Table(
        TREES["transformer"],
        ON_TRANSFORMERS,
        (*_LAUNCHED, "copied", "temporaries", "state", "compile, s"),
    ),
    "seeds": Table([(1024, 20)], ON_MANY_SEEDS, _LAUNCHED, over=jax.vmap),
    "eight-cards": Table(
        TREES["transformer"], ON_TRANSFORMERS, ("collectives", *_LAUNCHED), cards=8
    ),
}


def main() -> None:
    """Prints the tables."""
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.gpu_counts",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(TABLES))
    parser.add_argument("--only", nargs="+", choices=OPTIMIZERS, metavar="OPTIMIZER")
    options = parser.parse_args()
    if unknown := set(options.tables) - set(TABLES):
        parser.error(f"{sorted(unknown)} not among the tables, {list(TABLES)}")
    print(f"JAX {jax.__version__}, Optax {optax.__version__}; compiled, and not run")
    for title in options.tables or TABLES:
        table, rows = TABLES[title], []
        mesh = cards.mesh(table.cards)
        for name in options.only or table.optimizers:
            row = _compile(OPTIMIZERS[name](), table.shapes, mesh, table.over)
            rows.append(
                {title: name} | {column: row[column] for column in table.columns}
            )
        print(f"\n{records(rows)}", flush=True)


if __name__ == "__main__":
    main()
