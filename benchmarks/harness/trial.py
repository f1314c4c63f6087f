"""Tries any optimizer on design workloads, against the rivals' saved runs."""

import contextlib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import optax

from benchmarks.harness import plan
from benchmarks.harness.method import Family, Knobs, Method
from benchmarks.harness.rivals import TUNED
from benchmarks.harness.runs import RESULTS, NotRunError, Runs
from benchmarks.harness.scores import mean_and_worst
from benchmarks.harness.training import keep_compiled_programs, train
from benchmarks.harness.workload import Figures, UnavailableError, Workload
from benchmarks.workloads import QUICK

_DESIGN = {name: w for name, w in plan.WORKLOADS.items() if not w.is_set_aside}
_USUAL = [*(w.name for w in QUICK if not w.is_set_aside), "passes-10k", "stream-10k"]


def trial(
    build: Callable[[Any, Knobs], optax.GradientTransformation],
    workloads: Iterable[str] = _USUAL,
    *,
    variants: Mapping[str, Any] = {"trial": ()},
    seed: int = 0,
    share: float = 1,
    rivals: Iterable[Method] = TUNED,
    results: Path = RESULTS,
    **hooks: Callable,
) -> dict[str, dict[str, Figures]]:
    """Trains each variant once on each workload, and prints a line for it.

    Args:
        build: Makes the optimizer from the number of steps, a Python int, and `Knobs`
            with the workload's weight decay and a variant's switches.
        workloads: Names of design workloads; by default, the quick ones and the two of
            10,000 steps.
        variants: Switches by name. They are traced, and so share a compilation.
        seed: Picks the first weights and the batches, which the rivals share.
        share: Of the workload's steps. The rivals' runs stay at full length.
        rivals: One that has not been run on the workload and seed is left out.
        results: The folder of saved runs. Nothing is written to it.
        **hooks: `final_params` and `extras`, as in `Family`.

    Returns:
        By variant and workload, the run's figures, and its score over each rival's.

    Raises:
        ValueError: If a name is not a design workload's.
    """
    names, rivals = list(workloads), list(rivals)
    if unknown := [name for name in names if name not in _DESIGN]:
        raise ValueError(f"{unknown} not among the design workloads, {list(_DESIGN)}")
    if results == RESULTS:
        keep_compiled_programs()
    found: dict[str, dict[str, Figures]] = {variant: {} for variant in variants}

    def run(workload: Workload) -> None:
        setting = workload.setting._replace(steps=round(share * workload.setting.steps))
        family = Family("trial", lambda _, knobs: build(setting.steps, knobs), **hooks)
        bench = plan.protocol(Runs(workload, results))
        for variant, switches in variants.items():
            knobs = Knobs(1.0, workload.weight_decay, switches)
            figures = train(workload.problem, family, knobs, setting, seed)
            for rival in rivals:
                with contextlib.suppress(NotRunError):
                    ratio = figures[workload.score] / bench.score(rival, seed)
                    figures[f"÷ {rival.name}"] = ratio
            found[variant][workload.name] = figures
            parts = (f"{name} {value:.4g}" for name, value in figures.items())
            print(f"{variant} on {workload.name}: {', '.join(parts)}", flush=True)

    for name in names:
        try:
            run(_DESIGN[name])
        except UnavailableError as error:
            print(f"{name} is skipped: {error}", flush=True)
    for variant, runs in found.items():
        losses = {n: f for n, f in runs.items() if not _DESIGN[n].spans_decades}
        for key in (f"÷ {rival.name}" for rival in rivals):
            if losses and all(key in figures for figures in losses.values()):
                mean, worst, where = mean_and_worst({n: losses[n][key] for n in losses})
                print(f"{variant} {key}: mean {mean:.3f}, worst {worst:.3f} ({where})")
    return found
