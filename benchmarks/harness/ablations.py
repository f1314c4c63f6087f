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

_RADIUS, _PUSH = "_step_size._radius", "_step_size._push"
# Each row's values for constants of the package.
CHANGES = {
    "no prior": {(_PUSH, "_PRIOR"): 0.0},
    "no rule for a small start": {(_PUSH, "_PROVEN_GROWTH"): math.inf},
    "that rule without its floor of 3.2": {(_PUSH, "_LARGE_GROWTH"): 0.0},
    "p = 0 without kernels": {(_PUSH, "_BIAS"): 0.0},
    "the usual share without kernels": {(_RADIUS, "_SHARE_WITHOUT_KERNELS"): 0.4},
    "no pull on a slack radius": {(_PUSH, "_SLACK"): 0.0},
    "U falls freely": {(_RADIUS, "_FALL"): 16.0},
    "no rule for a shock": {(_PUSH, "_SHOCK"): math.inf},
    "slopes not clipped": {(_PUSH, "_SLOPE_CLIP"): math.inf},
    "turns never fade": {(_PUSH, "_RETURN"): 0.0},
    "no larger share at first": {(_RADIUS, "_EARLY_SHARE"): 0.0},
    "no limit on the rise": {(_RADIUS, "_RISE"): 1.0},
}
_NAMES = sorted({name for change in CHANGES.values() for name in change})


def _place(name: tuple[str, str]) -> tuple[Any, str]:
    return importlib.import_module(f"vcftrl.{name[0]}"), name[1]


def switches(change: dict[tuple[str, str], float]) -> tuple[float, ...]:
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

    return Family(f"{recipe.name}, switched", build, is_ours=True)


class Ablation(NamedTuple):
    """A recipe, a row for each change to it, and the workloads, on one seed each."""

    whole: Method
    rows: Sequence[Method]
    workloads: Sequence[Workload]


def _of(recipe: Method, over: Sequence[Workload]) -> Ablation:
    family = switched(recipe)
    rows = [Method(n, family, Knobs(switches=switches(c))) for n, c in CHANGES.items()]
    return Ablation(recipe, rows, over)


_NAMED = {
    # Not q-learning, whose seeds differ by more than most rows do.
    *("lstm", "layer-norm", "sine-image", "flow-matching", "policy"),
    *("bert-tiny", "pythia", "passes-1k", "passes-10k", "stream-1k", "stream-10k"),
    # The quickest networks whose start is too small, in a short run and in a long one.
    *("minilm-lora", "diamonds-mlp"),
    "wine-raw",  # has no matrix
}
_OVER = [
    each
    for each in (
        *workloads.QUICK,
        *workloads.LENGTH,
        *workloads.MEDIUM,
        *workloads.SMALL,
    )
    if each.name in _NAMED
]
ABLATIONS = _of(recipes.AUTO_KRON, _OVER), _of(recipes.AUTOTUNE, _OVER)


def run(bench: Protocol) -> None:
    """Makes one workload's runs."""
    for whole, rows, over in ABLATIONS:
        for method in (whole, *rows) if bench.runs.workload in over else ():
            bench.run(method)
