"""What is run: which methods meet which tasks, in which settings."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import optax

import vcftrl
from benchmarks.quality.ablations import ABLATIONS, Recipe, variant
from benchmarks.quality.family import Family
from benchmarks.quality.large_ablations import Safeguards, around
from benchmarks.quality.rivals import REFERENCE, TUNED, UNTUNED, Method
from benchmarks.quality.tasks import DESIGN, TASKS, Setting, Task

RESULTS = Path(__file__).with_name("results.json")

AUTO, OPEN_ENDED, START = "auto(total_steps)", "auto()", "start"
AUTO_MUON, AROUND_ADAM = "auto_muon(total_steps)", "autotune(adam, total_steps)"
OPTIMUM = "optimum"  # the least training loss, from a solver

RECIPES = {
    AUTO: Method(Family(lambda steps, _: vcftrl.auto(steps)), 0.0, horizon=True),
    OPEN_ENDED: Method(Family(lambda steps, _: vcftrl.auto()), 0.0),
    AUTO_MUON: Method(Family(lambda steps, _: vcftrl.auto_muon(steps)), 0.0, True),
    AROUND_ADAM: Method(
        Family(lambda steps, _: vcftrl.autotune(optax.adam(1.0), steps)), 0.0, True
    ),
}
PAPER = {
    "vcftrl(None, 0.51)": Method(Family(lambda _, a: vcftrl.vcftrl(None, a)), 0.51)
}
_VARIANTS = Family(variant)
ABLATED = {
    name: Method(_VARIANTS, recipe, horizon=True)
    for name, recipe in {"none": Recipe(), **ABLATIONS}.items()
}


def _with_and_without(
    name: str, base: optax.GradientTransformation, change: str, knob: Safeguards
) -> dict[str, Method]:
    family = Family(lambda steps, safeguards: around(base, steps, safeguards))
    return {
        name: Method(family, Safeguards(), horizon=True),
        f"{name}, {change}": Method(family, knob, horizon=True),
    }


SAFEGUARDED = _with_and_without(
    "AdamW with weight decay 0.1",
    optax.adamw(1.0, weight_decay=0.1),
    "slopes not limited",
    Safeguards(limits_slopes=False),
) | _with_and_without(
    "SGD with momentum 0.9",
    optax.sgd(1.0, momentum=0.9),
    "no units",
    Safeguards(has_units=False),
)
METHODS = RECIPES | PAPER | UNTUNED | TUNED | ABLATED | SAFEGUARDED
METHODS[START] = Method(Family(lambda *_: optax.set_to_zero()), 0.0)

# The strongest families in the main setting, which alone go on to the dear ones.
STRONG = [n for n in UNTUNED if n.startswith(("Prodigy", "Mechanic", "COCOB"))]

MAIN, SHORT = "3,000 steps", "300 steps"
# Each with its number of seeds.
SETTINGS = {
    MAIN: (Setting(), 3),
    SHORT: (Setting(steps=300), 3),
    "30,000 steps": (Setting(steps=30_000), 1),
    "batch 4": (Setting(batch=4), 3),
    "batch 512": (Setting(batch=512), 1),
    "loss × 1e-6": (Setting(loss_scale=1e-6), 1),
    "loss × 1e6": (Setting(loss_scale=1e6), 1),
}


class Job(NamedTuple):
    """One entry of the results."""

    label: str
    task: Task
    method: str
    setting: Setting
    seeds: int

    @property
    def is_short(self) -> bool:
        """Whether a run sees few examples."""
        return self.setting.steps * self.setting.batch < 200_000


def methods(task: Task, label: str) -> list[str]:
    """Names the methods that meet a task in a setting."""
    ablated = [*ABLATED] if task in DESIGN else []
    guarded = [*SAFEGUARDED] if task in DESIGN and not task.slow else []
    if label == MAIN:
        solved = [OPTIMUM] if task.convex else []
        return [*RECIPES, *PAPER, *UNTUNED, *TUNED, *ablated, *guarded, *solved]
    if label == SHORT:
        return [START, *RECIPES, *UNTUNED, *REFERENCE, *ablated]
    if task.slow or SETTINGS[label][0].loss_scale != 1:
        return [*RECIPES, *guarded]
    return [*RECIPES, *STRONG, *REFERENCE, *ablated]


def full() -> Iterator[Job]:
    """Every job, task by task so that compilations are reused, and the dearest last."""
    jobs = (
        Job(label, task, method, setting, seeds)
        for task in TASKS.values()
        for label, (setting, seeds) in SETTINGS.items()
        for method in methods(task, label)
    )
    yield from sorted(jobs, key=lambda job: job.task.slow and not job.is_short)


def quick() -> Iterator[Job]:
    """A few of the jobs, on cheap tasks."""
    for name in ("wine-raw", "digits-mlp", "genres-sparse", "diamonds-mlp"):
        for method in (*RECIPES, *REFERENCE):
            yield Job(MAIN, TASKS[name], method, SETTINGS[MAIN][0], 1)
