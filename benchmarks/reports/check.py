"""A short check that the benchmark works, however old its saved runs are."""

from collections.abc import Iterator

from benchmarks import workloads
from benchmarks.harness import plan, rivals
from benchmarks.harness.method import Knobs
from benchmarks.harness.training import train
from benchmarks.harness.workload import UnavailableError, Workload
from benchmarks.reports import pages
from benchmarks.workloads.pretrained import agreement

_STEPS = 20


def _of_workload(workload: Workload) -> Iterator[str]:
    def score(rate: float) -> float:
        setting = workload.setting._replace(steps=_STEPS)
        run = workload.problem, rivals.ADAMW.family, Knobs(rate), setting, 0
        return train(*run)[workload.score]

    before, after = score(0.0), score(workload.first_rate / 3)
    print(f"{workload.name}: {_STEPS} steps go from {before:.4g} to {after:.4g}")
    if not after < before:
        yield f"AdamW does not train {workload.name}"


def _of_model(model: str) -> Iterator[str]:
    error = agreement.disagreement(model)
    print(f"{model} is within {error:.0e} of Transformers")
    if not error < 1e-4:
        yield f"our forward pass of {model} is wrong"


def faults() -> Iterator[str]:
    """Says what is wrong. What lacks its data or weights is skipped with a message."""
    chosen = plan.WORKLOADS["digits-mlp"], *workloads.QUICK
    checks = {each.name: _of_workload(each) for each in chosen}
    for name, check in (checks | {m: _of_model(m) for m in agreement.MODELS}).items():
        try:
            yield from check
        except UnavailableError as error:
            print(f"{name} is skipped: {error}")
    print(f"The tables of {len(pages.texts())} files can be made")
