"""The manual's tables, each made from the saved runs."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from benchmarks import workloads
from benchmarks.harness import ablations, plan, recipes, rivals
from benchmarks.harness.method import Method
from benchmarks.harness.scores import is_faster, summary
from benchmarks.harness.workload import Workload
from benchmarks.reports import saved
from benchmarks.reports.markdown import as_csv, cell, label, ratio, table

LOSSES = [each for each in plan.DESIGN if not each.spans_decades]
ERRORS = [each for each in plan.DESIGN if each.spans_decades]
SET_ASIDE = [each for each in workloads.QUICK if each.is_set_aside]
# Each of our recipes, with the tuned rivals whose directions are nearest.
_PAIRS = (
    (recipes.AUTO_KRON, rivals.MUON),
    (recipes.AUTO_KRON, rivals.SOAP),
    (recipes.AUTOTUNE, rivals.ADAMW),
    (rivals.MECHANIC_ADAMW, rivals.ADAMW),
)
_CONTROLLED = (
    (recipes.AUTO_MUON, rivals.MUON),
    (rivals.MECHANIC_MUON, rivals.MUON),
    (recipes.TUNED_WHITENING, rivals.MUON),
    (recipes.AUTO_KRON, recipes.TUNED_WHITENING),
)
# Losses are saved to five digits, which cannot resolve a smaller gap.
_SMALLEST_GAP = 1e-4


def _median(of: Callable[[Workload], float], over: Sequence[Workload]) -> str:
    return f"{summary({each.name: of(each) for each in over}).median:.3f}"


def _mean(of: Callable[[Workload], float], over: Sequence[Workload]) -> str:
    return f"{summary({each.name: of(each) for each in over}).mean:.3f}"


def _worst(of: Callable[[Workload], float], over: Sequence[Workload]) -> str:
    return ratio(summary({each.name: of(each) for each in over}).worst)


_STATISTICS = {"median": _median, "mean": _mean, "worst": _worst}


def _summary(of: Callable[[Workload], float], over: Sequence[Workload]) -> list[str]:
    return [cell(show, of, over) for show in _STATISTICS.values()]


def _overview() -> str:
    def row(method: Method) -> list[str]:
        of = functools.partial(saved.to_best, method=method)
        return [label(method), *_summary(of, LOSSES), *_summary(of, SET_ASIDE)[1:]]

    header = ["method", *_STATISTICS, "set aside: mean", "set aside: worst"]
    return table(header, map(row, plan.METHODS))


def _by_workload() -> str:
    def row(workload: Workload) -> list[str]:
        def text(method: Method) -> str:
            return f"{saved.to_best(workload, method):.3f}"

        name = f"{workload.name}{' (set aside)' * workload.is_set_aside}"
        return [name, *(cell(text, method) for method in plan.METHODS)]

    header = ["workload", *(method.name for method in plan.METHODS)]
    return as_csv(header, map(row, (*LOSSES, *ERRORS, *SET_ASIDE)))


def _in_pairs(pairs: Sequence[tuple[Method, Method]], over: Sequence[Workload]) -> str:
    def row(pair: tuple[Method, Method]) -> list[str]:
        figures = _summary(lambda each: saved.ratio(each, *pair), over)
        return [" ÷ ".join(map(_short, pair)), *figures]

    return table([f"on {len(over)} workloads", *_STATISTICS], map(row, pairs))


def _controls() -> str:
    tiers = plan.TIERS["quick"], plan.TIERS["length"]
    return _in_pairs(_CONTROLLED, [w for w in LOSSES if plan.tier_of(w) in tiers])


def _full_size() -> str:
    def row(workload: Workload) -> list[str]:
        def text(method: Method) -> str:
            return ratio(saved.ratio(workload, method, rivals.ADAMW))

        return [workload.name, *(cell(text, method) for method in tier.methods[1:])]

    tier = plan.TIERS["full-size"]
    header = ["workload", *(f"{x.name} / tuned AdamW" for x in tier.methods[1:])]
    return as_csv(header, map(row, tier.workloads))


def _short(method: Method) -> str:
    name, is_call, _ = method.name.partition("(")
    return f"`{name}`" if is_call else name


def _cost(workload: Workload, method: Method) -> tuple[float, float]:
    """The steps and seconds to tuned AdamW's score, as shares of its own."""
    bench, rival = saved.bench(workload), plan.RACED[0]
    seconds, share = bench.seconds(plan.TIMED), bench.steps_to_match(method, rival)
    return share, share * seconds[method.name] / seconds[rival.name]


def _costs() -> str:
    def share(workload: Workload, method: Method, index: int) -> str:
        return f"{_cost(workload, method)[index]:.2f}"

    def step_time(workload: Workload) -> str:
        seconds = saved.bench(workload).seconds(plan.TIMED)
        return ratio(seconds[recipes.AUTO_KRON.name] / seconds[recipes.AUTO_MUON.name])

    def in_equal_time(workload: Workload) -> str:
        return ratio(plan.kron_at_equal_seconds(saved.bench(workload)))

    def row(each: Workload) -> list[str]:
        costs = (cell(share, each, x, i) for x in plan.RACED[1:] for i in (0, 1))
        return [each.name, *costs, cell(step_time, each), cell(in_equal_time, each)]

    header = [f"{x.name}: {y}" for x in plan.RACED[1:] for y in ("steps", "seconds")]
    header += [
        "auto_kron / auto_muon: a step",
        "auto_kron / auto_muon: loss in equal time",
    ]
    return as_csv(["workload", *header], map(row, (*LOSSES, *ERRORS)))


def _races() -> str:
    def steps(method: Method) -> str:
        return f"{np.median([_cost(each, method)[0] for each in plan.DESIGN]):.2f}"

    def faster(method: Method) -> str:
        return str(sum(is_faster(_cost(each, method)[1]) for each in plan.DESIGN))

    def short(method: Method) -> str:
        return str(sum(_cost(each, method)[0] == math.inf for each in plan.DESIGN))

    rows = (
        [_short(x), *(cell(f, x) for f in (steps, faster, short))]
        for x in plan.RACED[1:]
    )
    return table(
        ["method", "median share of steps", "faster on", "falls short on"], rows
    )


def _small() -> str:
    convex = [each for each in workloads.SMALL if each.is_convex]
    groups = [
        [each for each in workloads.SMALL if each.is_set_aside == is_set_aside]
        for is_set_aside in (False, True)
    ]

    def scores(method: Method, figure: str, over: Sequence[Workload]) -> list[str]:
        return _summary(
            lambda w: saved.ratio(w, method, rivals.PLAIN_ADAM, figure), over
        )

    def gap(method: Method) -> str:
        least = [saved.bench(each).optimum() for each in convex]
        ends = [np.median(saved.seeds(each, method)) for each in convex]
        gaps = np.maximum(np.divide(ends, least) - 1, _SMALLEST_GAP)
        return f"{np.exp(np.log(gaps).mean()):.1%}"

    def row(method: Method) -> list[str]:
        parts = (scores(method, f, g) for f in ("train", "test") for g in groups)
        return [method.name, *(x for part in parts for x in part), cell(gap, method)]

    columns = itertools.product(
        ("training", "test"), ("design", "set aside"), _STATISTICS
    )
    header = ["method", *map(", ".join, columns), "gap"]
    return as_csv(header, map(row, plan.TIERS["small"].methods))


def _workloads() -> str:
    def knob(workload: Workload, method: Method, index: int) -> str:
        return f"{saved.bench(workload).knobs(method)[index]:.1g}"

    def row(tier: str, each: Workload) -> list[str]:
        size = cell(lambda: str(saved.bench(each).parameters()))
        knobs = (cell(knob, each, x, i) for x in rivals.TUNED for i in (0, 1))
        tier += ", set aside" * each.is_set_aside
        sizes = size, str(each.setting.steps), str(each.setting.batch)
        return [each.name, tier, each.summary, *sizes, *knobs]

    header = ["workload", "tier", "model and data", "parameters", "steps", "batch"]
    header += [f"{x.name}: {y}" for x in rivals.TUNED for y in ("rate", "weight decay")]
    tiers = {name: tier for name, tier in plan.TIERS.items() if name != "small"}
    rows = (row(name, each) for name, tier in tiers.items() for each in tier.workloads)
    return as_csv(header, rows)


def _ablations() -> str:
    def cells(ablation: ablations.Ablation, row: int) -> list[str]:
        def change(each: Workload) -> float:
            bench = saved.bench(each)
            return bench.score(ablation.rows[row]) / bench.score(ablation.whole)

        return _summary(change, ablation.workloads)[1:]

    every = ablations.ABLATIONS
    rows = (
        [name, *(x for each in every for x in cells(each, row))]
        for row, name in enumerate(ablations.CHANGES)
    )
    header = (f"{_short(each.whole)}: {x}" for each in every for x in ("mean", "worst"))
    return table(["change", *header], rows)


def every_table() -> dict[str, str]:
    """Returns the tables by the names that mark their places in the manual."""
    makers = {
        "headline": _overview,
        "own-base": lambda: _in_pairs(_PAIRS, LOSSES),
        "controls": _controls,
        "races": _races,
        "ablations": _ablations,
    }
    return {name: saved.with_commits(make) for name, make in makers.items()}


def full_tables() -> dict[str, str]:
    """Returns the text of each CSV file, by its name."""
    return {
        "by-workload": _by_workload(),
        "full-size": _full_size(),
        "costs": _costs(),
        "small": _small(),
        "workloads": _workloads(),
    }
