"""The manual's tables, each made from the saved runs."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from benchmarks import workloads
from benchmarks.harness import ablations, plan, recipes, rivals
from benchmarks.harness.method import Method
from benchmarks.harness.protocol import SHARES
from benchmarks.harness.scores import is_faster, summary
from benchmarks.harness.workload import Workload
from benchmarks.reports import saved
from benchmarks.reports.markdown import cell, label, ratio, table

LOSSES = [each for each in plan.DESIGN if not each.spans_decades]
ERRORS = [each for each in plan.DESIGN if each.spans_decades]
SET_ASIDE = [each for each in workloads.QUICK if each.is_set_aside]
_HEADLINE = (
    *(recipes.AUTO_KRON, recipes.AUTOTUNE, rivals.ADAMW, rivals.MUON),
    *(rivals.FIXED_MUON, rivals.MECHANIC_ADAMW, rivals.PRODIGY),
)
# Each of our recipes, with the tuned rivals whose directions are nearest.
_PAIRS = (
    (recipes.AUTO_KRON, rivals.MUON),
    (recipes.AUTO_KRON, rivals.SOAP),
    (recipes.AUTO_MUON, rivals.MUON),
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
    *_, worst, where = summary({each.name: of(each) for each in over})
    return f"{ratio(worst)} ({where})"


_STATISTICS = {"median": _median, "mean": _mean, "worst": _worst}


def _summary(of: Callable[[Workload], float], over: Sequence[Workload]) -> list[str]:
    return [cell(show, of, over) for show in _STATISTICS.values()]


def _overview(methods: Sequence[Method]) -> str:
    def row(method: Method) -> list[str]:
        of = functools.partial(saved.to_best, method=method)
        return [
            label(method),
            *_summary(of, LOSSES),
            "; ".join(_summary(of, SET_ASIDE)),
        ]

    header = ["method", *_STATISTICS, "set aside: median; mean; worst"]
    return table(header, map(row, methods))


def _by_workload() -> str:
    def row(workload: Workload) -> list[str]:
        def text(method: Method) -> str:
            return ratio(saved.to_best(workload, method))

        name = f"{workload.name}{' (set aside)' * workload.is_set_aside}"
        return [name, *(cell(text, method) for method in plan.METHODS)]

    names = (label(m).replace("total_steps", "T").strip("*") for m in plan.METHODS)
    return table(["workload", *names], map(row, (*LOSSES, *ERRORS, *SET_ASIDE)))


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
    header = ["workload", *map(_short, tier.methods[1:])]
    return table(header, map(row, tier.workloads))


def _short(method: Method) -> str:
    name, is_call, _ = method.name.partition("(")
    return f"`{name}`" if is_call else name


def _cost(workload: Workload, method: Method) -> tuple[float, float]:
    """The steps and seconds to tuned AdamW's score, as shares of its own."""
    bench, rival = saved.bench(workload), plan.RACED[0]
    seconds, share = bench.seconds(plan.TIMED), bench.steps_to_match(method, rival)
    return share, share * seconds[method.name] / seconds[rival.name]


def _costs() -> str:
    def text(workload: Workload, method: Method) -> str:
        share, time = _cost(workload, method)
        bound = "≤" * (share == SHARES[0])
        return ">1" if share == math.inf else f"{bound}{share:.2f}; {bound}{time:.2f}"

    def step_time(workload: Workload) -> str:
        seconds = saved.bench(workload).seconds(plan.TIMED)
        return ratio(seconds[recipes.AUTO_KRON.name] / seconds[recipes.AUTO_MUON.name])

    def in_equal_time(workload: Workload) -> float:
        return plan.kron_at_equal_seconds(saved.bench(workload))

    def faster(method: Method) -> str:
        return str(sum(is_faster(_cost(each, method)[1]) for each in plan.DESIGN))

    def row(workload: Workload) -> list[str]:
        costs = (cell(text, workload, method) for method in plan.RACED[1:])
        loss = cell(lambda: ratio(in_equal_time(workload)))
        return [workload.name, *costs, cell(step_time, workload), loss]

    header = ["workload", *map(_short, plan.RACED[1:])]
    header += ["a step, ÷ `auto_muon`'s", "loss in equal seconds, ÷ `auto_muon`'s"]
    mean = ["**mean**", *[""] * (len(header) - 2), cell(_mean, in_equal_time, LOSSES)]
    wins = [
        "**faster than AdamW on**",
        *(cell(faster, m) for m in plan.RACED[1:]),
        "",
        "",
    ]
    return table(header, [*map(row, LOSSES), mean, *map(row, ERRORS), wins])


def _small() -> str:
    convex = [each for each in workloads.SMALL if each.is_convex]
    groups = [
        [each for each in workloads.SMALL if each.is_set_aside == is_set_aside]
        for is_set_aside in (False, True)
    ]

    def score(method: Method, figure: str, over: Sequence[Workload]) -> str:
        ratios = {
            w.name: saved.ratio(w, method, rivals.PLAIN_ADAM, figure) for w in over
        }
        median, mean, worst, _ = summary(ratios)
        return f"{median:.3f}; {mean:.3f}; {ratio(worst)}"

    def gap(method: Method) -> str:
        least = [saved.bench(each).optimum() for each in convex]
        ends = [np.median(saved.seeds(each, method)) for each in convex]
        gaps = np.maximum(np.divide(ends, least) - 1, _SMALLEST_GAP)
        return f"{np.exp(np.log(gaps).mean()):.1%}"

    def row(method: Method) -> list[str]:
        scores = (cell(score, method, f, g) for f in ("train", "test") for g in groups)
        return [label(method), *scores, cell(gap, method)]

    header = [
        f"{f}, {g}" for f in ("training", "test") for g in ("design", "set aside")
    ]
    return table(["method", *header, "gap"], map(row, plan.TIERS["small"].methods))


def _workloads() -> str:
    def knobs(workload: Workload, method: Method) -> str:
        rate, weight_decay, _ = saved.bench(workload).knobs(method)
        return f"{rate:.1g}{'†' * bool(weight_decay)}"

    def size(workload: Workload) -> str:
        return f"{saved.bench(workload).parameters():,}"

    def row(tier: str, each: Workload) -> list[str]:
        return [
            each.name,
            f"{tier}, set aside" if each.is_set_aside else tier,
            each.summary,
            cell(size, each),
            f"{each.setting.steps:,} × {each.setting.batch:,}",
            ", ".join(cell(knobs, each, method) for method in rivals.TUNED),
        ]

    header = ["workload", "tier", "model and data", "parameters", "steps × batch"]
    tiers = {name: tier for name, tier in plan.TIERS.items() if name != "small"}
    rows = (row(name, each) for name, tier in tiers.items() for each in tier.workloads)
    return table([*header, "best rates"], rows)


def _ablations() -> str:
    def text(ablation: ablations.Ablation, row: int) -> str:
        def change(each: Workload) -> float:
            bench = saved.bench(each)
            return bench.score(ablation.rows[row]) / bench.score(ablation.whole)

        return "; ".join(
            show(change, ablation.workloads) for show in _STATISTICS.values()
        )

    every = ablations.ABLATIONS
    rows = (
        [name, *(cell(text, each, row) for each in every)]
        for row, name in enumerate(ablations.CHANGES)
    )
    return table(["change", *(label(each.whole).strip("*") for each in every)], rows)


def every_table() -> dict[str, str]:
    """Returns the tables by the names that mark their places in the manual."""
    makers = {
        "headline": lambda: _overview(_HEADLINE),
        "others": lambda: _overview([m for m in plan.METHODS if m not in _HEADLINE]),
        "by-workload": _by_workload,
        "own-base": lambda: _in_pairs(_PAIRS, LOSSES),
        "controls": _controls,
        "full-size": _full_size,
        "costs": _costs,
        "small": _small,
        "workloads": _workloads,
        "ablations": _ablations,
    }
    return {name: saved.with_commits(make) for name, make in makers.items()}
