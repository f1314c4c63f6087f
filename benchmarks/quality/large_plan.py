"""Which methods meet the large workloads, and in what order."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import optax

import vcftrl
from benchmarks.quality.family import Family
from benchmarks.quality.large_rivals import REFERENCE, TUNED, UNTUNED, USUAL
from benchmarks.quality.plan import AUTO, OPEN_ENDED
from benchmarks.quality.protocol import Protocol
from benchmarks.quality.rivals import Method
from benchmarks.quality.runs import Figures, Runs
from benchmarks.quality.tasks import Task
from benchmarks.quality.workloads import DESIGN, SET_ASIDE

RUNS = Path(__file__).with_name("runs.jsonl")
SEEDS = range(3)


def _learned_rate(state: optax.OptState) -> Figures:
    return {"learned rate": vcftrl.diagnostics(state).effective_step_size}


OURS = {
    AUTO: Method(
        Family(lambda steps, _: vcftrl.auto(steps), extras=_learned_rate), 0.0, True
    ),
    OPEN_ENDED: Method(Family(lambda *_: vcftrl.auto(), extras=_learned_rate), 0.0),
}
RIVALS = TUNED | USUAL | UNTUNED
METHODS = TUNED | OURS | RIVALS


def protocol(runs: Runs | None = None) -> Protocol:
    """The benchmark over `runs`; by default, over the saved ones, read only."""
    return Protocol(runs or Runs(RUNS), METHODS, REFERENCE, DESIGN)


def _full_runs(
    bench: Protocol, tasks: Sequence[Task], names: Iterable[str], seeds: Iterable[int]
) -> None:
    for seed in seeds:
        for name in names:
            for task in tasks:
                bench.run(task, name, seed)


def _shorter_runs(bench: Protocol, tasks: Sequence[Task], names: Iterable[str]) -> None:
    for seed in SEEDS:
        for name in names:
            for task in tasks:
                bench.cost(task, name, seed)


def first_seed(bench: Protocol) -> None:
    """The grids on the design workloads, then one run of every other method."""
    _full_runs(bench, DESIGN, METHODS, SEEDS[:1])


def further_seeds(bench: Protocol) -> None:
    """The other seeds on the design workloads."""
    _full_runs(bench, DESIGN, METHODS, SEEDS[1:])


def shorter_runs(bench: Protocol) -> None:
    """The steps and seconds to the target on the design workloads."""
    _shorter_runs(bench, DESIGN, METHODS)


def set_aside(bench: Protocol, names: Iterable[str] = RIVALS) -> None:
    """Everything on the workloads set aside, for the rivals unless told otherwise."""
    _full_runs(bench, SET_ASIDE, names, SEEDS)
    _shorter_runs(bench, SET_ASIDE, names)
