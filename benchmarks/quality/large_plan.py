"""Which methods meet the large workloads, and in what order."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import optax

import vcftrl
from benchmarks.quality.family import B2, Family, clipped
from benchmarks.quality.large_ablations import ABLATIONS, variant
from benchmarks.quality.large_rivals import REFERENCE, TUNED, UNTUNED, USUAL, muon
from benchmarks.quality.plan import AROUND_ADAM, AUTO, AUTO_MUON, OPEN_ENDED
from benchmarks.quality.protocol import Protocol
from benchmarks.quality.rivals import Method
from benchmarks.quality.runs import Figures, Runs
from benchmarks.quality.tasks import Task
from benchmarks.quality.workloads import DESIGN, SET_ASIDE

RUNS = Path(__file__).with_name("runs.jsonl")
SEEDS = range(3)
OPEN_MUON, AROUND_MUON = "auto_muon()", "autotune(muon, total_steps)"


def _learned_rate(state: optax.OptState) -> Figures:
    return {"learned rate": vcftrl.diagnostics(state).effective_step_size}


def _ours(build: Callable[[Any], Any], horizon: bool = True) -> Method:
    family = Family(lambda steps, _: build(steps), extras=_learned_rate)
    return Method(family, 0.0, horizon)


def _around(base: optax.GradientTransformation) -> Method:
    """The base is the tuned rival's, with rate 1 in place of its schedule."""
    return _ours(lambda steps: vcftrl.autotune(clipped(base), steps))


OURS = {
    AUTO_MUON: _ours(vcftrl.auto_muon),
    OPEN_MUON: _ours(lambda _: vcftrl.auto_muon(), horizon=False),
    AROUND_MUON: _around(muon(1.0)),
    AROUND_ADAM: _around(optax.adam(1.0, b2=B2)),
    AUTO: _ours(vcftrl.auto),
    OPEN_ENDED: _ours(lambda _: vcftrl.auto(), horizon=False),
}
# The rival that each has to match with no tuning.
TARGETS = {
    AUTO_MUON: "tuned Muon",
    OPEN_MUON: "fixed-rate schedule-free AdamW",
    AROUND_MUON: "tuned Muon",
    AROUND_ADAM: REFERENCE,
}
# The README's rows: with a horizon, and then without.
HEADLINE = (
    AUTO_MUON,
    "tuned Muon",
    "Muon at 0.01",
    "fixed-rate Muon",
    AROUND_ADAM,
    "Prodigy",
    OPEN_MUON,
    "fixed-rate schedule-free AdamW",
)
_VARIANTS = Family(variant)
ABLATED = {name: Method(_VARIANTS, knob, True) for name, knob in ABLATIONS.items()}
RIVALS = TUNED | USUAL | UNTUNED
METHODS = TUNED | OURS | RIVALS


def protocol(runs: Runs | None = None) -> Protocol:
    """The benchmark over `runs`; by default, over the saved ones, read only."""
    return Protocol(runs or Runs(RUNS), METHODS | ABLATED, REFERENCE, DESIGN)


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


def ablations(bench: Protocol) -> None:
    """Seed 0 of `auto_muon` with one thing changed, on the design workloads."""
    _full_runs(bench, DESIGN, ABLATED, SEEDS[:1])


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
