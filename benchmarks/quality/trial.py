"""Tries any optimizer on the design workloads, against the rivals' saved runs."""

import contextlib
from collections.abc import Callable, Iterable

import optax

from benchmarks.quality import large_plan
from benchmarks.quality.family import Family
from benchmarks.quality.large_rivals import TUNED
from benchmarks.quality.protocol import Protocol
from benchmarks.quality.runs import Figures, NotRunError
from benchmarks.quality.scores import score
from benchmarks.quality.tasks import Task
from benchmarks.quality.training import keep_compiled_programs, train


def trial(
    build: Callable[[int], optax.GradientTransformation],
    workloads: Iterable[str] | None = None,
    *,
    seed: int = 0,
    share: float = 1,
    rivals: Iterable[str] = TUNED,
    bench: Protocol | None = None,
    **hooks: Callable,
) -> dict[str, Figures]:
    """Trains once on each workload and prints a line for it. No result is saved.

    Args:
        build: Makes the optimizer from the number of steps, a Python int.
        workloads: Names of design workloads; all of them by default.
        seed: Picks the initial weights and batches, which the rivals share.
        share: Of the workload's steps. The rivals' runs stay at full length.
        rivals: Names of methods. One that has not been run on the seed is left out.
        bench: Replaces the saved benchmark.
        **hooks: `final_params` and `extras`, as in `Family`.

    Returns:
        By workload, the run's figures, with its loss over each rival's by their names.

    Raises:
        ValueError: If a name is not a design workload's, or not a method's.
    """
    if bench is None:
        keep_compiled_programs()
        bench = large_plan.protocol()
    design = {task.name: task for task in bench.design}
    names, rivals = list(workloads or design), list(rivals)
    for chosen, known in ((names, design), (rivals, bench.methods)):
        if unknown := [name for name in chosen if name not in known]:
            raise ValueError(f"{unknown} not among {list(known)}")

    def run(task: Task) -> Figures:
        setting = task.setting._replace(steps=round(share * task.setting.steps))
        family = Family(lambda *_: build(setting.steps), **hooks)
        figures = train(task, family, 0.0, setting, seed)
        for rival in rivals:
            with contextlib.suppress(NotRunError):
                figures[rival] = figures["validation"] / bench.loss(task, rival, seed)
        _show(task.name, figures, rivals)
        return figures

    results = {name: run(design[name]) for name in names}
    complete = [r for r in rivals if all(r in figures for figures in results.values())]
    means = {r: score([figures[r] for figures in results.values()]) for r in complete}
    _show("geometric mean", means, rivals)
    return results


def _show(title: str, figures: Figures, rivals: list[str]) -> None:
    parts = [
        f"{value:.3f} × {name}" if name in rivals else f"{name} {value:.5g}"
        for name, value in figures.items()
    ]
    print(f"{title}: {', '.join(parts)}", flush=True)
