"""Which methods meet which workloads, and in what order."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from benchmarks import workloads
from benchmarks.harness import ablations, recipes, rivals
from benchmarks.harness.method import Method
from benchmarks.harness.protocol import Protocol
from benchmarks.harness.runs import Runs
from benchmarks.harness.workload import Workload


class Tier(NamedTuple):
    """Workloads of about one cost, and how they are measured."""

    workloads: tuple[Workload, ...]
    methods: tuple[Method, ...]
    seeds: int = 3
    tuning_seeds: int = 1


METHODS = (
    *rivals.TUNED,
    recipes.AUTO_KRON,
    recipes.AUTO_MUON,
    recipes.AUTOTUNE,
    recipes.OPEN_MUON,
    *rivals.UNTUNED,
    rivals.MECHANIC_ADAMW,
)
# What a user would pick in place of `auto_muon`, and `auto_kron` without its learner.
CONTROLS = rivals.MECHANIC_MUON, recipes.TUNED_WHITENING
_ON_SMALL_TASKS = (
    rivals.PLAIN_ADAM,
    rivals.PLAIN_SCHEDULE_FREE,
    recipes.AUTO,
    recipes.OPEN_AUTO,
    recipes.AUTO_KRON,
    recipes.AUTO_MUON,
    recipes.PLAIN_AUTOTUNE,
    rivals.PLAIN_PRODIGY,
)
_AT_FULL_SIZE = rivals.ADAMW, rivals.MUON, recipes.AUTO_KRON, recipes.AUTO_MUON

TIERS = {
    "quick": Tier(workloads.QUICK, (*METHODS, *CONTROLS)),
    "length": Tier(workloads.LENGTH, (*METHODS, *CONTROLS)),
    "medium": Tier(workloads.MEDIUM, METHODS),
    "full-size": Tier(workloads.FULL_SIZE, _AT_FULL_SIZE, seeds=1),
    "small": Tier(workloads.SMALL, _ON_SMALL_TASKS, tuning_seeds=3),
}
WORKLOADS = {each.name: each for tier in TIERS.values() for each in tier.workloads}
# Those that enter the means.
DESIGN = tuple(
    each
    for each in (*workloads.QUICK, *workloads.LENGTH, *workloads.MEDIUM)
    if not each.is_set_aside
)
# Those on which each fixed-rate rival gets the median of its tuned form's rates.
SCHEDULE_FREE_GRIDS = tuple(
    each for each in DESIGN if each in workloads.QUICK or each in workloads.FLAX
)
# Steps and seconds to the first one's score are measured for the others.
RACED = *rivals.TUNED, recipes.AUTO_KRON
TIMED = *RACED, recipes.AUTO_MUON


def named(names: Iterable[str]) -> list[Workload]:
    """The workloads that have these names, or are in tiers that have them."""
    groups = (TIERS[n].workloads if n in TIERS else [WORKLOADS[n]] for n in names)
    return list(dict.fromkeys(each for group in groups for each in group))


def tier_of(workload: Workload) -> Tier:
    """The one tier that has it."""
    return next(tier for tier in TIERS.values() if workload in tier.workloads)


def protocol(runs: Runs) -> Protocol:
    """Measures as the workload's tier does."""
    return Protocol(runs, tier_of(runs.workload).tuning_seeds)


def _run(bench: Protocol, methods: Iterable[Method], seeds: int | None = None) -> None:
    for method in methods:
        for seed in range(seeds or tier_of(bench.runs.workload).seeds):
            bench.run(method, seed)


def _methods(bench: Protocol, are_ours: bool) -> list[Method]:
    every = tier_of(bench.runs.workload).methods
    return [method for method in every if method.family.is_ours == are_ours]


def _tuning(bench: Protocol) -> None:
    bench.parameters()
    _run(bench, [m for m in _methods(bench, False) if m.knobs is None], seeds=1)
    if bench.runs.workload in SCHEDULE_FREE_GRIDS:
        bench.run(rivals.SCHEDULE_FREE)


def _rivals(bench: Protocol) -> None:
    # The untuned go first, since a fixed rate adds a point to a tuned rival's grid.
    _run(bench, sorted(_methods(bench, are_ours=False), key=lambda m: m.knobs is None))
    if bench.runs.workload.is_convex:
        bench.optimum()


def _ours(bench: Protocol) -> None:
    if not bench.runs.workload.is_set_aside:
        _run(bench, [m for m in _methods(bench, True) if m.knobs is not None])


def _direction(bench: Protocol) -> None:
    if not bench.runs.workload.is_set_aside:
        _run(bench, [m for m in _methods(bench, True) if m.knobs is None])


def _confirm(bench: Protocol) -> None:
    if bench.runs.workload.is_set_aside:
        _run(bench, [m for m in _methods(bench, True) if m.knobs is not None])


def _repeat(bench: Protocol) -> None:
    """Shows a change to a workload or a rival whose `revision` was not raised."""
    for method in _methods(bench, are_ours=False):
        name, drift = bench.runs.workload.name, bench.repeated(method) - 1
        print(f"{name}: {method.name} is {drift:+.1%} from its saved score", flush=True)


def kron_at_equal_seconds(bench: Protocol) -> float:
    """The score of `auto_kron`, over `auto_muon`'s in a run that takes as long."""
    return bench.at_equal_seconds(recipes.AUTO_KRON, recipes.AUTO_MUON, TIMED)


def _costs(bench: Protocol) -> None:
    if bench.runs.workload in DESIGN:
        for method in RACED[1:]:
            bench.steps_to_match(method, RACED[0])
        kron_at_equal_seconds(bench)


STAGES: dict[str, Callable[[Protocol], None]] = {
    "tuning": _tuning,
    "ours": _ours,
    "rivals": _rivals,
    "direction": _direction,
    "costs": _costs,
    "ablations": ablations.run,
}
# Never part of a plain pass, which is repeated while an optimizer is being designed.
ON_REQUEST = {"confirm": _confirm, "repeat": _repeat}
