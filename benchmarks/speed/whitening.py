"""The cost of `auto_kron` beside Muon's, and how it grows with the width.

    python -m benchmarks.speed.whitening [--quick]

Times are of a donated step, averaged over the factors' turns late in a run.
"""

import argparse
import math
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.reports.markdown import table
from benchmarks.speed.optimizers import OPTIMIZERS
from benchmarks.speed.steps import TREES, Contender, Shapes, transformer

_TURNS = 4  # steps, in one of which each factor is nudged


def operations(jaxpr: Any) -> float:
    """Counts those of the matrix products, with each branch taken in its turn."""
    total = 0.0
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        if name == "dot_general":
            (summed, _), _ = params["dimension_numbers"]
            terms = math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
            total += 2 * terms * equation.outvars[0].aval.size
        repeats = 1 / _TURNS if name == "cond" else params.get("length", 1)
        total += repeats * sum(
            map(operations, jax.extend.core.jaxprs_in_params(params))
        )
    return total


def measure(shapes: Shapes, names: list[str], rounds: int) -> str:
    """Returns a table for one tree. The optimizers take turns in each round."""
    rng = np.random.default_rng(0)
    grads = [jnp.asarray(rng.standard_normal(shape, np.float32)) for shape in shapes]
    gradients = [grads, [leaf[::-1] for leaf in grads]]
    built = {name: Contender.build(OPTIMIZERS[name](), grads) for name in names}
    params, state = built["auto_kron"].carry
    built["auto_kron"].carry = params, optax.tree.set(state, samples=jnp.int32(100))
    for _ in range(rounds):
        for each in built.values():
            each.step_seconds.append(each.run(gradients, _TURNS // len(gradients)))

    def row(name: str) -> list[str]:
        each, size = built[name], 4 * optax.tree.size(grads)
        traced = jax.make_jaxpr(OPTIMIZERS[name]().update)(grads, each.carry[1], grads)
        return [
            name,
            f"{1e3 * np.median(each.step_seconds):,.1f}",
            f"{operations(traced.jaxpr) / 1e9:.3g}",
            f"{sum(x.nbytes for x in jax.tree.leaves(each.carry[1])) / size:.2f}",
            f"{each.compiled.memory_analysis().temp_size_in_bytes / size:.1f}",
            f"{each.compile_seconds:.1f}",
        ]

    header = ["optimizer", "ms", "10⁹ operations", "state", "temporaries", "compile, s"]
    return table(header, map(row, names))


def main() -> None:
    """Prints the tables."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    if parser.parse_args().quick:
        print(measure([(4, 2), (4, 2), (8, 4)], ["Muon", "auto_kron"], 1))
        return
    print(
        measure(TREES["transformer"], ["Adam", "Muon", "auto_muon", "auto_kron"], 3),
        flush=True,
    )
    for width in (128, 1280):
        print(f"\nOne layer of width {width}\n")
        print(measure(transformer(width, 1, 96), ["auto_kron"], 3), flush=True)


if __name__ == "__main__":
    main()
