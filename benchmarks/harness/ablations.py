"""Which ingredient is switched off, on which workloads."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import optax

from benchmarks.harness import auto_switches, autotune_switches, recipes
from benchmarks.harness.autotune_switches import Safeguards
from benchmarks.harness.method import Family, Knobs, Method
from benchmarks.harness.protocol import Protocol
from benchmarks.harness.workload import Workload
from benchmarks.workloads import medium, small


class Column(NamedTuple):
    """Workloads, with their number of seeds and any changes to their `Setting`."""

    workloads: Sequence[Workload]
    seeds: int
    changes: dict[str, Any]


class Ablation(NamedTuple):
    """Rows that pair a changed recipe with the whole one, and columns by name."""

    rows: list[tuple[Method, Method]]
    columns: dict[str, Column]


def _rows(
    name: str,
    build: Callable[[Any, Any], optax.GradientTransformation],
    changes: dict[str, Any],
    whole: Method | None = None,
) -> list[tuple[Method, Method]]:
    unchanged = Knobs(switches=type(next(iter(changes.values())))())
    family = Family(name, lambda steps, k: build(steps, k.switches), typical=unchanged)
    whole = whole or Method(name, family, unchanged)
    return [(Method(n, family, Knobs(switches=s)), whole) for n, s in changes.items()]


def _around(name: str, base: Any, change: str, switches: Safeguards) -> Any:
    def build(steps: Any, safeguards: Safeguards) -> optax.GradientTransformation:
        return autotune_switches.around(base, steps, safeguards)

    return _rows(f"autotune around {name}", build, {f"{name}, {change}": switches})


ABLATIONS = {
    "auto": Ablation(
        _rows("auto, switched", auto_switches.variant, auto_switches.CHANGES),
        {
            "3,000 steps": Column(small.DESIGN, 3, {}),
            "300 steps": Column(small.DESIGN, 3, {"steps": 300}),
            "30,000 steps": Column(small.CHEAP, 1, {"steps": 30_000}),
            "batch 4": Column(small.CHEAP, 3, {"batch": 4}),
            "batch 512": Column(small.CHEAP, 1, {"batch": 512}),
        },
    ),
    "auto_muon": Ablation(
        _rows(
            "auto_muon, switched",
            autotune_switches.variant,
            autotune_switches.CHANGES,
            recipes.AUTO_MUON,
        ),
        {each.name: Column([each], 1, {}) for each in medium.ABLATED}
        | {"all five": Column(medium.ABLATED, 1, {})},
    ),
    "safeguards": Ablation(
        _around(
            "AdamW with weight decay 0.1",
            optax.adamw(1.0, weight_decay=0.1),
            "slopes not limited",
            Safeguards(limits_slopes=False),
        )
        + _around(
            "SGD with momentum 0.9",
            optax.sgd(1.0, momentum=0.9),
            "no units",
            Safeguards(has_units=False),
        ),
        {
            "loss × 1": Column(small.CHEAP, 3, {}),
            "loss × 1e-6": Column(small.CHEAP, 1, {"loss_scale": 1e-6}),
            "loss × 1e6": Column(small.CHEAP, 1, {"loss_scale": 1e6}),
        },
    ),
}


def scores(bench: Protocol, method: Method, column: Column) -> list[float]:
    """Each seed's score in one column."""
    return [bench.score(method, seed, **column.changes) for seed in range(column.seeds)]


def run(bench: Protocol) -> None:
    """Makes one workload's runs for every table."""
    for rows, columns in ABLATIONS.values():
        for column in columns.values():
            if bench.runs.workload in column.workloads:
                for method in {method for pair in rows for method in pair}:
                    scores(bench, method, column)
