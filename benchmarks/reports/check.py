"""A short check that the published figures still describe the code."""

from collections.abc import Iterator

from benchmarks import workloads
from benchmarks.harness import ablations, fingerprints, plan, recipes, rivals
from benchmarks.harness.training import train
from benchmarks.harness.workload import UnavailableError, Workload
from benchmarks.reports import pages, saved, tables
from benchmarks.workloads.pretrained import agreement

# Rounding moves these runs by far less than the tolerance.
_REPEATED = {
    "digits-mlp": (recipes.AUTO, rivals.PLAIN_ADAM),
    "stream-1k": (recipes.AUTO_MUON, recipes.AUTOTUNE, *rivals.TUNED),
    "lstm": (recipes.AUTO_KRON,),
}
_TOLERANCE = 0.03


def _of_workload(workload: Workload) -> Iterator[str]:
    bench = saved.bench(workload)
    if not bench.runs.is_current():
        yield f"{workload.name} has changed since its runs were saved"
    for method in _REPEATED.get(workload.name, ()):
        run = method.family, bench.knobs(method), workload.setting, 0
        now, then = train(workload.problem, *run)[workload.score], bench.score(method)
        print(f"{workload.name}: {method.name} has {now:.4g}, and had {then:.4g}")
        if not abs(now / then - 1) < _TOLERANCE:
            yield f"{method.name} no longer gives its saved score on {workload.name}"


def _of_model(model: str) -> Iterator[str]:
    error = agreement.disagreement(model)
    print(f"{model} is within {error:.0e} of Transformers")
    if not error < 1e-4:
        yield f"our forward pass of {model} is wrong"


def faults() -> Iterator[str]:
    """Says what is wrong. What lacks its data or weights is skipped with a message."""
    chosen = *map(plan.WORKLOADS.get, _REPEATED), *workloads.QUICK
    checks = {w.name: _of_workload(w) for w in chosen}
    for name, check in (checks | {m: _of_model(m) for m in agreement.MODELS}).items():
        try:
            yield from check
        except UnavailableError as error:
            print(f"{name} is skipped: {error}")
    ablated = (method for each in ablations.ABLATIONS for method in each.rows)
    methods = *(m for tier in plan.TIERS.values() for m in tier.methods), *ablated
    families = {method.family.name: method.family for method in methods}
    for workload in plan.WORKLOADS.values():
        for name, then in saved.bench(workload).runs.facts["families"].items():
            if not fingerprints.matches(then, fingerprints.of_family(families[name])):
                yield f"{name} has changed since its runs on {workload.name}"
    for page in pages.outdated(tables.every_table()):
        yield f"{page.name} differs from the saved runs: run with --report"
