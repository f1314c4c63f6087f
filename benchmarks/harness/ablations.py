"""Our recipes with one ingredient changed, and the workloads that measure each.

An ingredient is a constant of the package, which is replaced while a step is traced.
So the tables measure the code that users run.
"""

import contextlib
import importlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple
from unittest import mock

import jax
import optax

from benchmarks import workloads
from benchmarks.harness import recipes
from benchmarks.harness.method import Family, Knobs, Method
from benchmarks.harness.protocol import Protocol
from benchmarks.harness.workload import Workload

# Each row's values for constants of `vcftrl._step_size`.
CHANGES = {
    "no optimism": {"_learner._OPTIMISM": 0.0},
    "a fixed optimism of 0.1": {
        "_learner._LEAST_OPTIMISM": 0.1,
        "_learner._MOST_OPTIMISM": 0.1,
        "_learner._TRUST": math.inf,
    },
    "optimism that never fades": {"_learner._TRUST": math.inf},
    "no hold": {"_learner._HOLD": 0.0},
    "one rate for all kinds": {"_learner.SPREAD": 1.0},
    "a gain that never falls": {"_learner._LATE_GAIN": math.inf},
    "no listening after the rise": {"_learner._LATE_GAIN": 1e-6},
    "votes not clipped": {"_learner._VOTE_CLIP": math.inf},
}
_NAMES = sorted({name for change in CHANGES.values() for name in change})


def _place(name: str) -> tuple[Any, str]:
    module, constant = name.split(".")
    return importlib.import_module(f"vcftrl._step_size.{module}"), constant


def switches(change: dict[str, float]) -> tuple[float, ...]:
    """The value of every constant that some row changes. They are traced."""
    return tuple(float(change.get(name, getattr(*_place(name)))) for name in _NAMES)


def switched(recipe: Method) -> Family:
    """Returns the family whose members take `switches` for the package's constants."""

    def build(steps: Any, knobs: Knobs) -> optax.GradientTransformation:
        optimizer = recipe.family.build(steps, knobs)

        def update(grads: Any, state: Any, params: Any) -> Any:
            # A cached trace of one of the package's jitted parts would keep old values.
            with contextlib.ExitStack() as stack, jax.disable_jit():
                for name, value in zip(_NAMES, knobs.switches, strict=True):
                    stack.enter_context(mock.patch.object(*_place(name), value))
                return optimizer.update(grads, state, params)

        return optax.GradientTransformation(optimizer.init, update)

    return Family(
        f"{recipe.name}, switched", build, typical=Knobs(switches=switches({}))
    )


class Ablation(NamedTuple):
    """A recipe, a row for each change to it, and the workloads, on one seed each."""

    whole: Method
    rows: Sequence[Method]
    workloads: Sequence[Workload]


def _of(recipe: Method, over: Sequence[Workload]) -> Ablation:
    family = switched(recipe)
    rows = [Method(n, family, Knobs(switches=switches(c))) for n, c in CHANGES.items()]
    return Ablation(recipe, rows, over)


_OVER = [
    each
    for each in (*workloads.QUICK, *workloads.LENGTH)
    if not (each.is_set_aside or each.spans_decades or each.setting.steps > 10_000)
]
ABLATIONS = _of(recipes.AUTO_MUON, _OVER), _of(recipes.AUTOTUNE, _OVER)


def run(bench: Protocol) -> None:
    """Makes one workload's runs."""
    for whole, rows, over in ABLATIONS:
        for method in (whole, *rows) if bench.runs.workload in over else ():
            bench.run(method)
