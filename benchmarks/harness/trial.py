"""Tries any optimizer on design workloads, against the rivals' saved runs."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import optax

from benchmarks.harness import plan
from benchmarks.harness.method import Family, Knobs, Method
from benchmarks.harness.rivals import TUNED
from benchmarks.harness.runs import RESULTS, NotRunError, Runs
from benchmarks.harness.scores import summary
from benchmarks.harness.training import keep_compiled_programs, train
from benchmarks.harness.workload import Figures, UnavailableError, Workload

Build = Callable[[Any, Knobs], optax.GradientTransformation]

_DESIGN = {name: w for name, w in plan.WORKLOADS.items() if not w.is_set_aside}
_USUAL = (
    *("lstm", "layer-norm", "sine-image", "flow-matching", "q-learning", "policy"),
    *("bert-tiny", "pythia", "helmholtz", "numpyro", "passes-10k", "stream-10k"),
)


@functools.lru_cache(maxsize=64)
def _family(build: Build, steps: int, **hooks: Callable) -> Family:
    """Compiled programs are kept by family, so a later call must get the same one."""
    return Family("trial", lambda _, knobs: build(steps, knobs), **hooks)


def trial(
    build: Build,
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

    A later call with the same `build` and hooks traces and compiles nothing. So, as
    under `jax.jit`, it does not see a global that has changed: make that a switch.

    Args:
        build: Makes the optimizer from the number of steps, a Python int, and `Knobs`
            with the workload's weight decay and a variant's switches.
        workloads: Names of design workloads, or of tiers for all of theirs; by default,
            ten quick ones and the two of 10,000 steps.
        variants: Switches by name. They are traced, and so share a compilation.
        seed: Picks the first weights and the batches, which the rivals share.
        share: Of the workload's steps. The rivals' runs stay at full length.
        rivals: One that has not been run on the workload and seed is left out.
        results: The folder of saved runs. Nothing is written to it.
        **hooks: `final_params` and `extras`, as in `Family`.

    Returns:
        By variant and workload, the run's figures, and its score over each rival's.

    Raises:
        ValueError: If a name is neither a design workload's nor a tier's.
    """
    names, rivals, known = list(workloads), list(rivals), [*plan.TIERS, *_DESIGN]
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"{unknown} not among the tiers and design workloads, {known}")
    if results == RESULTS:
        keep_compiled_programs()
    found: dict[str, dict[str, Figures]] = {variant: {} for variant in variants}

    def run(workload: Workload) -> None:
        setting = workload.setting._replace(steps=round(share * workload.setting.steps))
        family = _family(build, setting.steps, **hooks)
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

    for workload in (each for each in plan.named(names) if not each.is_set_aside):
        try:
            run(workload)
        except UnavailableError as error:
            print(f"{workload.name} is skipped: {error}", flush=True)
    for variant, runs in found.items():
        losses = {n: f for n, f in runs.items() if not _DESIGN[n].spans_decades}
        for key in (f"÷ {rival.name}" for rival in rivals):
            if losses and all(key in figures for figures in losses.values()):
                median, mean, worst, where = summary(
                    {n: losses[n][key] for n in losses}
                )
                print(
                    f"{variant} {key}: median {median:.3f}, mean {mean:.3f}, "
                    f"worst {worst:.3f} ({where})"
                )
    return found
