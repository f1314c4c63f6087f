"""Tuning and costs, on scores that are a formula, so that every answer is known."""

import dataclasses
import math

import pytest

from benchmarks.harness import plan, protocol, recipes, rivals, runs
from benchmarks.harness.method import Family, Knobs, Method
from benchmarks.harness.protocol import Protocol, best_rate
from benchmarks.harness.runs import Runs
from benchmarks.harness.scores import is_faster, summary
from benchmarks.reports import markdown
from tests.benchmarks.toy import TOY


def method(score, name="", **options):
    """`score` takes the log of the rate, the weight decay, the steps and the seed."""
    return Method(name, Family(str(id(score)), score), **options)


def with_speed(speed):
    return method(lambda x, _, steps, seed: (1 + (x + 3) ** 2) / (speed * steps) ** 0.5)


@pytest.fixture
def bench(monkeypatch):
    def formula(problem, family, knobs, setting, seed):
        x = math.log10(knobs.rate)
        return {"validation": family.build(x, knobs.weight_decay, setting.steps, seed)}

    monkeypatch.setattr(runs, "train", formula)
    return Protocol(Runs(TOY, None, True))


@pytest.mark.parametrize("best", [1e-6, 1e-2, 10**1.5])
def test_the_grid_grows_until_the_best_rate_is_inside(best):
    tried = []

    def loss(rate):
        tried.append(rate)
        return abs(math.log(rate / best)) if rate < 5 * best else math.inf

    assert best_rate(loss, 1e-2) == pytest.approx(best)
    assert min(tried) < best / 3 < 3 * best < max(tried)


@pytest.mark.parametrize(("gain", "knobs"), [(0.5, (1e-4, 0.1)), (-2, (1e-3, 0))])
def test_weight_decay_is_kept_if_it_helps_at_its_own_best_rate(bench, gain, knobs):
    tuned = method(
        lambda x, decay, *_: 9 + ((x + 4) ** 2 - gain if decay else (x + 3) ** 2),
        weight_decay=0.1,
    )
    follower = method(lambda x, *_: (x + 1) ** 2, follows=tuned)
    assert bench.knobs(tuned)[:2] == pytest.approx(knobs)
    assert bench.knobs(follower)[:2] == pytest.approx((0.1, knobs[1]))


def test_a_workloads_own_weight_decay_reaches_every_method(bench):
    bench = Protocol(Runs(dataclasses.replace(TOY, weight_decay=0.3), None, True))
    tuned = method(lambda x, decay, *_: x**2 + decay, weight_decay=0.1)
    assert bench.knobs(tuned) == Knobs(1, 0.3)
    assert bench.knobs(tuned._replace(knobs=Knobs(5))) == Knobs(5, 0.3)


def test_a_fixed_rate_cannot_beat_the_tuned_one(bench):
    tuned = method(lambda x, *_: min(2 + (x + 2) ** 2, 1 + x**2))
    assert bench.knobs(tuned).rate == pytest.approx(1e-2)
    bench.run(tuned._replace(knobs=Knobs(10**0.5)))
    assert bench.knobs(tuned).rate == pytest.approx(1)


def test_tuning_on_several_seeds_takes_their_median(bench):
    tuned = method(lambda x, _, __, seed: (x + (1, 3, 3)[seed]) ** 2)
    assert bench.knobs(tuned).rate == pytest.approx(0.1)
    assert Protocol(bench.runs, 3).knobs(tuned).rate == pytest.approx(1e-3)


@pytest.mark.parametrize(
    ("speed", "steps"), [(0.9, math.inf), (1.25, 0.8), (3, 1 / 3), (20, 1 / 8)]
)
def test_steps_to_the_target(bench, speed, steps):
    methods = with_speed(speed), with_speed(1)
    assert bench.steps_to_match(*methods) == pytest.approx(steps, rel=0.02)


def test_seconds_are_scaled_to_a_full_run_but_for_the_first_steps(bench, monkeypatch):
    def timed(problem, family, knobs, setting, seed):
        assert setting.steps < 130
        return None, {"seconds": 5 + 0.1 * setting.steps}

    monkeypatch.setattr(protocol, "fit", timed)
    assert bench.seconds([method(None, "a", knobs=Knobs())]) == {"a": 18}


def test_a_rival_gets_the_steps_that_fit_in_the_same_seconds(bench, monkeypatch):
    ours, rival = (with_speed(1)._replace(name=name) for name in ("ours", "rival"))
    monkeypatch.setattr(Protocol, "seconds", lambda *_: {"ours": 3, "rival": 12})
    assert bench.at_equal_seconds(ours, rival, ()) == pytest.approx(0.5, rel=0.02)


def test_a_diverged_run_stays_in_the_mean_and_hardly_moves_the_median():
    for bad in (math.inf, math.nan):
        found = summary({"a": 0.04, "b": bad, "c": 0.25})
        assert found == (pytest.approx(0.25), pytest.approx(1), 100, "b")


def test_a_win_in_seconds_must_exceed_the_noise():
    shares = 0.64, 0.86, 0.99, math.inf
    assert [is_faster(share) for share in shares] == [True, False, False, False]


def test_a_figure_that_lacks_a_run_is_a_dash():
    unrun = Protocol(Runs(TOY, None))
    assert markdown.cell(unrun.score, rivals.ADAMW) == "–"


def test_a_plain_pass_keeps_our_optimizers_off_the_workloads_set_aside():
    met = set()

    class Spy:
        def __init__(self, workload):
            self.runs = Runs(workload, None)

        def run(self, method, *_, **__):
            met.add((self.runs.workload, method))

        steps_to_match = score = run

        def at_equal_seconds(self, method, rival, timed):
            met.update((self.runs.workload, each) for each in (method, rival, *timed))

        def optimum(self):
            pass

        parameters = optimum

    aside = [each for each in plan.WORKLOADS.values() if each.is_set_aside]
    for workload in aside:
        for stage in plan.STAGES.values():
            stage(Spy(workload))
    every = {(w, method) for w in aside for method in plan.tier_of(w).methods}
    assert met == {pair for pair in every if not pair[1].family.is_ours}
    for workload in aside:
        plan.ON_REQUEST["confirm"](Spy(workload))
    assert every - met == {pair for pair in every if pair[1] is recipes.TUNED_WHITENING}
