"""One run, and a trial."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from benchmarks.harness import passes, plan, runs
from benchmarks.harness.method import Knobs, Method
from benchmarks.harness.runs import Runs
from benchmarks.harness.training import fit, train
from benchmarks.harness.trial import trial
from benchmarks.harness.workload import (
    Environment,
    PackagedProblem,
    Problem,
    UnavailableError,
)
from benchmarks.workloads.supervised import split
from tests.benchmarks.toy import SGD, TOY, line


def loss_after(problem, rate=0.1, seed=0):
    return train(problem, SGD, Knobs(rate), TOY.setting, seed)["validation"]


@pytest.mark.parametrize("stepwise", [False, True])
def test_a_run_is_a_plain_loop_over_the_seeds_draws(stepwise):
    rng, w = np.random.default_rng([3, 1]), np.zeros(3)
    chunks = [TOY.problem.draw(rng, (100, 8)) for _ in range(2)]
    for x, y in zip(
        *(np.vstack(a)[:130] for a in zip(*chunks, strict=True)), strict=True
    ):
        x = np.column_stack([np.ones(8), x])
        w -= 0.01 * x.T @ (x @ w - y) / 8
    problem = dataclasses.replace(TOY.problem, stepwise=stepwise)
    (end,), _ = fit(problem, SGD, Knobs(0.01), TOY.setting, 3)
    np.testing.assert_allclose([*end["b"], *end["w"][:, 0]], w, rtol=1e-4)


def test_replicas_are_further_seeds():
    both = loss_after(dataclasses.replace(TOY.problem, replicas=2), seed=1)
    alone = [loss_after(TOY.problem, seed=seed) for seed in (2, 3)]
    assert abs(alone[0] - alone[1]) > 1e-3
    assert both == pytest.approx(np.mean(alone), abs=2e-5)


def test_an_environment_carries_its_state_and_sees_the_parameters():
    def collect(count, x, _):
        return count + 1, x + count

    problem = Problem(
        lambda _: np.zeros(()),
        lambda _, shape: np.zeros(shape),
        lambda x, target: (x - target) ** 2 / 2,
        lambda x: {"validation": x},
        Environment(lambda _: jnp.zeros(()), collect),
    )
    assert loss_after(problem, rate=1.0) == sum(range(130))


def test_a_package_is_handed_the_optimizer():
    def one_step(optimizer, key, setting):
        x = jnp.float32(setting.steps)
        update, state = optimizer.update(jax.random.normal(key), optimizer.init(x))
        return x + update, state

    problem = PackagedProblem(one_step, lambda x: {"validation": x})
    ends = [130 - 50 * float(jax.random.normal(jax.random.key(s))) for s in range(6)]
    assert loss_after(problem, 50.0, seed=2) == pytest.approx(ends[2], rel=1e-4)
    three = dataclasses.replace(problem, replicas=3, average=np.median)
    assert loss_after(three, 50.0, 1) == pytest.approx(np.median(ends[3:]), rel=1e-4)


def test_the_validation_loss_is_of_examples_not_trained_on():
    _, (held_out, targets) = split(line(), 128)
    drawn, _ = TOY.problem.draw(np.random.default_rng(0), (100, 100))
    assert len(np.unique(drawn)) == 2 * (640 - 128)
    assert not np.isin(held_out, drawn).any()
    expected = np.mean(targets**2 / 2)
    assert loss_after(TOY.problem, rate=0.0) == pytest.approx(expected, rel=1e-4)


def test_a_workload_without_its_data_is_skipped_and_keeps_its_runs(monkeypatch, capsys):
    def offline():
        raise UnavailableError("no network")

    workload = dataclasses.replace(plan.WORKLOADS["pythia"], build=offline)
    monkeypatch.setitem(plan.WORKLOADS, "pythia", workload)
    monkeypatch.setitem(plan.TIERS, "quick", plan.Tier((workload,), plan.METHODS))
    before = (runs.RESULTS / "pythia.jsonl").read_bytes()
    passes.measure("pythia", ["repeat"])
    assert capsys.readouterr().out == "pythia is skipped: no network\n"
    assert (runs.RESULTS / "pythia.jsonl").read_bytes() == before


def test_a_trials_variants_share_a_compilation_and_meet_the_saved_rivals(tmp_path):
    stream, lengths = plan.WORKLOADS["stream-1k"], []
    rivals = Method("slow", SGD, Knobs(0.01)), Method("absent", SGD)
    plan.protocol(Runs(stream, tmp_path, True)).run(rivals[0])

    def build(steps, knobs):
        lengths.append(steps)
        return optax.sgd(knobs.switches)

    def run(**options):
        lengths.clear()
        return trial(build, ["stream-1k"], rivals=rivals, results=tmp_path, **options)

    found = run(variants={"same": 0.01, "faster": 0.1})
    traces = len(lengths)
    assert found["same"]["stream-1k"]["÷ slow"] == pytest.approx(1, abs=1e-3)
    assert found["faster"]["stream-1k"]["÷ slow"] < 0.8
    assert "÷ absent" not in found["same"]["stream-1k"]
    later = run(variants={"faster": 0.1, "slower": 0.001})
    assert not lengths  # nothing was traced again
    assert (
        later["faster"]["stream-1k"]["÷ slow"] == found["faster"]["stream-1k"]["÷ slow"]
    )
    assert later["slower"]["stream-1k"]["÷ slow"] > 1.5
    assert run(variants={"": 0.01}, share=0.1)[""]["stream-1k"]["÷ slow"] > 1.5
    assert lengths == [100] * traces
    with pytest.raises(ValueError, match="operator"):
        trial(build, ["operator"])
