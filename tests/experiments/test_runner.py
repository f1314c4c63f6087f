"""The many-seed runner."""

import dataclasses
import io
import os
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vcftrl
from tests.experiments.helpers import downhill, run_on_one_device
from vcftrl.experiments import Problem, _programs, _runner, pseudo_huber, run

UNIT_SGD = optax.sgd(1.0)
VCFTRL = vcftrl.vcftrl(2.0)


def walk(steps, start=0.0, **options):
    """Runs x_t = start + t − 1."""
    return run_on_one_device(downhill(start), UNIT_SGD, steps, seeds=2, **options)


def test_steps_are_indexed_as_in_the_theorems():
    problem = downhill(minimizer=5000.0)
    result = run_on_one_device(problem, UNIT_SGD, 2500, seeds=2, records=[1, 2, 7])
    steps = np.array([1, 2, 7, 2500])
    np.testing.assert_array_equal(result.steps, steps)
    for trace, x in ((result.last, steps - 1), (result.average, (steps - 1) / 2)):
        np.testing.assert_allclose(trace.objective, [-x, -x], rtol=1e-6)
        np.testing.assert_allclose(trace.gap, [5000 - x] * 2, rtol=1e-6)
        np.testing.assert_allclose(trace.distance, [5000 - x] * 2, rtol=1e-6)
        np.testing.assert_allclose(trace.final, [x[-1]] * 2, rtol=1e-6)
        assert trace.path is None
    assert repr(result) == "<Result of 2 seeds (0 diverged) at 4 steps up to 2,500>"


def test_records_are_log_spaced_and_end_at_the_last_step():
    np.testing.assert_array_equal(walk(1e4, records=5).steps, 10 ** np.arange(5))
    np.testing.assert_array_equal(walk(9, records=1).steps, [9])
    np.testing.assert_array_equal(walk(3).steps, [1, 2, 3])
    result = walk(1)
    assert result.last.objective.shape == (2, 1)
    assert result.last.gap is result.last.distance is None


def test_weights_start_at_count_zero_and_may_be_zero():
    def weights(count):
        return jnp.where(count < 3, 0, count + 1)

    result = walk(1500, records=[2, 4, 5], weights=weights, keep_path=True)
    t = np.arange(4, 1501)
    expected = [1, 3, (4 * 3 + 5 * 4) / 9, np.average(t - 1, weights=t)]
    np.testing.assert_allclose(result.average.path[0], expected, rtol=1e-6)


def test_average_stays_accurate_in_a_long_float32_run():
    # Iterates alternate between 10⁶ and 10⁶ + 1, so a plain sum would reach 10¹².
    seesaw = Problem(lambda x: x, lambda x, key: 2 * (x - 1e6) - 1, 1e6)
    result = run_on_one_device(seesaw, UNIT_SGD, 1_000_000, seeds=1)
    assert result.average.final.dtype == np.float32
    assert result.average.final[0] == 1e6 + 0.5


def test_keeps_half_and_double_precision(x64):
    start = {"half": jnp.zeros((), jnp.bfloat16), "double": jnp.float64(1e-12)}
    problem = Problem(
        lambda x: x["double"], lambda x, key: {"half": -1.0, "double": -1.0}, start
    )
    mean = run_on_one_device(problem, UNIT_SGD, 201, seeds=1).average.final
    assert mean["half"].dtype == jnp.bfloat16
    assert mean["half"][0] == 100
    assert mean["double"][0] == pytest.approx(100 + 1e-12, rel=0, abs=1e-13)


@pytest.mark.parametrize(
    "optimizer",
    [optax.adam(0.1), optax.chain(UNIT_SGD, optax.scale_by_backtracking_linesearch(5))],
    ids=["adam", "line search"],
)
def test_matches_a_plain_loop_for_a_pytree(optimizer):
    def objective(x):
        return jnp.sum(jnp.cosh(x["w"] - 1)) + (x["b"] + 2) ** 2

    start = {"w": np.zeros(2), "b": 0.0}
    problem = Problem(objective, lambda x, key: jax.grad(objective)(x), start)
    result = run_on_one_device(problem, optimizer, 4, seeds=1, keep_path=True)

    @jax.jit
    def step(x, state):
        value, grad = jax.value_and_grad(objective)(x)
        extras = {"value": value, "grad": grad, "value_fn": objective}
        update, state = optimizer.update(grad, state, x, **extras)
        return optax.apply_updates(x, update), state

    x, state = problem.start, jax.device_get(optimizer.init(problem.start))
    for column in range(4):
        for name in start:
            found = result.last.path[name][0, column]
            np.testing.assert_allclose(found, x[name], rtol=1e-5)
        x, state = jax.device_get(step(x, state))


def test_takes_multi_steps_and_callable_objects_that_hold_arrays():
    @dataclasses.dataclass
    class Constant:
        gradient: np.ndarray

        def __call__(self, x, key):
            return self.gradient

    every_second_step = optax.MultiSteps(UNIT_SGD, 2)
    for slope in (1.0, 3.0):
        problem = Problem(jnp.sum, Constant(np.full(2, slope)), np.zeros(2))
        result = run(problem, every_second_step, 5, seeds=1)
        np.testing.assert_array_equal(result.last.final, [[-2 * slope] * 2])


def test_a_seed_does_not_depend_on_the_other_seeds_or_the_devices(strict):
    problem = pseudo_huber(3.0)
    few = run_on_one_device(problem, VCFTRL, 300, seeds=3, records=4)
    many = run(problem, VCFTRL, 300, seeds=19, records=4)
    assert many.last.gap.shape == (19, 4)
    assert len(set(many.last.gap[:, -1])) == 19
    # With another number of seeds on a device, XLA sums in another order.
    rtol = 0 if jax.device_count() == 8 else 1e-5
    np.testing.assert_allclose(many.last.final[:3], few.last.final, rtol)
    np.testing.assert_allclose(many.average.gap[:3], few.average.gap, rtol)

    # Stopping at other steps must not mix up the seeds' states.
    unbroken = run(problem, VCFTRL, 300, seeds=19, records=1)
    np.testing.assert_array_equal(unbroken.last.final, many.last.final)
    reseeded = run(problem, VCFTRL, 300, seeds=19, records=1, seed=1)
    assert not set(reseeded.last.gap[:, -1]) & set(many.last.gap[:, -1])


@pytest.mark.cpu_only
def test_every_device_takes_a_share():
    def device_index(x, key):
        return -jax.lax.axis_index("seeds").astype(float)

    result = run(Problem(jnp.sum, device_index, 0.0), UNIT_SGD, 2, seeds=15)
    np.testing.assert_array_equal(result.last.final, np.arange(15) // 2)


def test_noise_is_independent_between_steps_and_seeds():
    noise = Problem(
        jnp.sum, lambda x, key: 12**0.5 * (jax.random.uniform(key) - 0.5), 0.0
    )
    result = run_on_one_device(noise, UNIT_SGD, 2501, seeds=800, records=1)
    # A sum of 2,500 independent terms has variance 2,500.
    sums = result.last.final / 50
    assert abs(sums.mean()) < 4 / np.sqrt(800)
    assert abs(sums.var() - 1) < 4 * np.sqrt(2 / 800)


def test_compiles_once():
    compiled = []

    def listen(event, duration, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            compiled.append(fun_name)

    optimizer = optax.inject_hyperparams(optax.sgd)(0.1)
    near, far = pseudo_huber(1.0, 2), pseudo_huber(1e3, 2, noise_std=0.5)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        run(near, optimizer, 1200, seeds=3)
        first = list(compiled)
        run(far, optimizer, 70, seeds=3, seed=4, records=[5])
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert sum("advance" in name for name in first) == 1
    assert compiled == first


def test_only_the_latest_programs_stay_in_memory():
    def ask_for_others(count):
        for _ in range(count):  # none is called, so none is compiled
            _programs.compiled(object(), None, None)
        return len(jax.devices()[0].client.live_executables())

    before = ask_for_others(32)
    run_on_one_device(downhill(), optax.sgd(0.5), 3, seeds=2)
    with_run = ask_for_others(31)
    assert with_run >= before + 2
    assert ask_for_others(1) == with_run - 2


@pytest.mark.parametrize(("steps", "most"), [(1000, 1), (10**6, 25)])
def test_a_run_takes_few_calls(monkeypatch, steps, most):
    compiled, spy = _programs.compiled, mock.Mock()

    def watched(*arguments):
        begin, spy.side_effect = compiled(*arguments)
        return begin, spy

    monkeypatch.setattr(_programs, "compiled", watched)
    np.testing.assert_array_equal(walk(steps).last.final, [steps - 1] * 2)
    assert 0 < spy.call_count <= most


@pytest.mark.parametrize("keep_path", [False, True])
def test_every_step_may_be_recorded_however_many_are_asked_for(keep_path):
    result = walk(1300, records=2 * 10**9, keep_path=keep_path)
    np.testing.assert_array_equal(-result.last.objective[1], np.arange(1300))


def test_a_dimension_far_beyond_memory_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(os, "sysconf", lambda name: 2**16)
    with pytest.raises(ValueError, match="dimension=2,000,000,000 would take at least"):
        pseudo_huber(dimension=2 * 10**9)


def test_a_result_shows_its_clipped_and_skipped_steps():
    def gradient(x, key):
        return jnp.where(jax.random.uniform(key) < 0.25, jnp.nan, 3.0)

    result = run(Problem(jnp.sin, gradient, 0.0), VCFTRL, 401, seeds=3)
    skipped = result.diagnostics.skipped_steps
    np.testing.assert_array_equal(result.diagnostics.clipped_steps, 400 - skipped)
    assert len(set(skipped)) > 1
    assert np.all(abs(skipped - 100) < 35)
    assert f"{1200 - skipped.sum()} clipped and {skipped.sum()} skipped" in repr(result)
    assert walk(3).diagnostics is None


def test_objective_is_evaluated_only_at_recorded_steps():
    seen = []

    def note(x):
        seen.append(x.item())
        return x

    def objective(x):
        return jax.pure_callback(note, x, x, vmap_method="sequential")

    problem = dataclasses.replace(downhill(), objective=objective)
    run_on_one_device(problem, UNIT_SGD, 101, seeds=1, records=1)
    assert set(seen) == {0, 50, 100}  # the start, the average and the last iterate


def test_diverged_seeds_are_reported_and_kept():
    def sometimes_nan(x, key):
        return jnp.where(jax.random.uniform(key) < 0.01, jnp.nan, 0.0)

    problem = Problem(jnp.nan_to_num, sometimes_nan, 0.0, minimizer=0.0)
    result = run_on_one_device(problem, UNIT_SGD, 70, seeds=40)
    np.testing.assert_array_equal(result.diverged, np.isnan(result.last.final))
    assert 5 < result.diverged.sum() < 35
    assert f"({result.diverged.sum()} diverged)" in repr(result)
    for scores in (result.last.gap, result.last.distance, result.average.objective):
        np.testing.assert_array_equal(scores[:, 0], np.zeros(40))
        expected = np.where(result.diverged, np.inf, 0)
        np.testing.assert_array_equal(scores[:, -1], expected)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "delay", "progress", "shown"),
    [
        (Terminal, 0, None, True),
        (Terminal, 3600, None, False),
        (Terminal, 0, False, False),
        (io.StringIO, 0, None, False),
        (io.StringIO, 3600, True, True),
    ],
)
def test_progress_bar_is_for_long_runs_on_a_terminal(
    monkeypatch, stream, delay, progress, shown
):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(_runner, "_SECONDS_BEFORE_BAR", delay)
    walk(3000, progress=progress)
    assert ("/3000" in sys.stderr.getvalue()) == shown


def test_tqdm_is_needed_only_when_a_bar_is_demanded(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm", None)
    assert walk(3).last.final[0] == 2
    with pytest.raises(ModuleNotFoundError, match="pip install tqdm"):
        walk(3, progress=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"problem": pseudo_huber}, "problem must be a Problem"),
        ({"optimizer": optax.sgd}, "optimizer must be an Optax transformation"),
        ({"steps": 0}, "steps must be a whole number"),
        ({"steps": 2**31}, "steps must be a whole number"),
        ({"seeds": [1, 2]}, "seeds must be a real number"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"records": [3, 2]}, "records must be ascending"),
        ({"records": [0, 2]}, "records must be ascending"),
        ({"records": [11]}, "records must be ascending"),
        ({"weights": np.ones(10)}, "weights must be None or a function"),
        ({"seeds": 2**31 - 1, "steps": 10**6, "records": 10**6}, r"at least [\d,]+ GB"),
        ({"devices": []}, "devices must list at least one"),
        ({"problem": Problem(jnp.log, max, -1.0)}, "objective at the start is nan"),
        ({"problem": Problem(jnp.sin, max, np.ones(2))}, "must return a scalar"),
        (
            {"problem": Problem(jnp.sin, lambda x, key: jnp.ones(2), 0.0)},
            "stochastic_gradient must have the structure and shapes of start",
        ),
    ],
)
def test_bad_arguments_are_named(change, message):
    arguments = {"problem": downhill(), "optimizer": UNIT_SGD, "steps": 10, "seeds": 1}
    with pytest.raises((TypeError, ValueError), match=message):
        run(**arguments | change)
