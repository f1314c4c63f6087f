"""`from_data`, `sweep` and `compare`."""

import functools
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from scipy import stats

import vcftrl
from tests.experiments.helpers import downhill
from vcftrl.experiments import (
    Problem,
    compare,
    from_data,
    plot_gap,
    plot_sensitivity,
    pseudo_huber,
    run,
    sweep,
)

ONE = {"devices": jax.devices()[:1]}
VALUES, HELD_OUT = np.array([1.0, 2, 6]), np.array([0.0, 10])


def squared_error(x, batch):
    return jnp.mean((x - batch) ** 2) / 2


def test_minibatches_are_drawn_evenly_and_the_held_out_loss_is_recorded():
    problem = from_data(squared_error, 0.0, VALUES, batch_size=2, held_out=HELD_OUT)
    # One step of SGD at rate 1 lands on the batch's mean.
    result = run(problem, optax.sgd(1.0), 2, seeds=2000, **ONE)
    x = result.last.final
    assert set(x) == {1, 1.5, 2, 3.5, 4, 6}
    assert abs(x.mean() - 3) < 4 * np.sqrt(VALUES.var() / 2 / 2000)
    for found, rows in (
        (result.last.objective, VALUES),
        (result.last.held_out, HELD_OUT),
    ):
        expected = np.mean((x[:, None] - rows) ** 2, axis=1) / 2
        np.testing.assert_allclose(found[:, -1], expected, rtol=1e-6)


def test_each_seed_has_its_own_start_and_a_state_made_from_it():
    def back_to_twice_the_start(grads, state, params):
        return 2 * state - params, state

    optimizer = optax.GradientTransformation(lambda x: x, back_to_twice_the_start)
    problem = from_data(squared_error, jax.random.normal, VALUES, batch_size=1)
    path = run(problem, optimizer, 3, seeds=5, keep_path=True, **ONE).last.path
    assert len(set(path[:, 0])) == 5
    np.testing.assert_allclose(path[:, -1], 2 * path[:, 0], rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"loss": 3}, "loss must be a function"),
        ({"loss": lambda x, batch: x - batch}, "loss must return a scalar"),
        ({"batch_size": 0}, "batch_size must be a whole number"),
        ({"data": (VALUES, HELD_OUT)}, r"equally many rows.*\(3, 2\)"),
        ({"data": [1.0, 2.0]}, r"data\[0\] must be an array with at least one row"),
        ({"data": np.array(["a"])}, "data must hold numbers"),
        ({"data": np.array([2**40])}, "data has integers beyond int32"),
        ({"held_out": np.ones((2, 2))}, "held_out must have rows like those of data"),
    ],
)
def test_bad_data_is_named(change, message):
    good = {"loss": squared_error, "start": 0.0, "data": VALUES, "batch_size": 1}
    with pytest.raises((TypeError, ValueError), match=message):
        from_data(**good | change)


def test_a_sweep_is_its_runs_in_one_program():
    made, problem = [], pseudo_huber(3.0, 2)

    def make(rate):
        made.append(rate)
        return optax.inject_hyperparams(optax.sgd)(rate)  # whose state holds the rate

    results = sweep(problem, make, [0.3, 0.01, 0.1], 100, seeds=3, records=3)
    assert list(results) == [0.3, 0.01, 0.1]
    assert all(isinstance(rate, jax.core.Tracer) for rate in made)
    for rate in (0.01, 0.1):
        alone = run(problem, optax.sgd(rate), 100, seeds=3, records=3, **ONE)
        np.testing.assert_allclose(results[rate].last.gap, alone.last.gap, rtol=1e-4)
    made.clear()
    sweep(problem, make, [1.0, 2, 3], 5000, seeds=3)
    assert not made


@pytest.mark.parametrize("curvature", [1e-8, 1.0, 1e9])
def test_the_grid_widens_until_the_best_rate_is_inside(curvature):
    bowl = Problem(lambda x: x**2, lambda x, key: curvature * x, 1.0)
    comparison = compare(bowl, {"SGD": optax.sgd}, 2, seeds=2, **ONE)
    assert comparison.rates == {"SGD": pytest.approx(1 / curvature)}
    assert "edge" not in str(comparison)


def test_a_rate_that_is_never_large_enough_is_pointed_out():
    comparison = compare(downhill(), {"SGD": optax.sgd}, 2, seeds=2, **ONE)
    assert "The rate of SGD is at its grid's edge" in str(comparison)


@functools.cache
def three_optimizers():
    optimizers = {
        "ours": vcftrl.vcftrl(0.5),
        "<b>SGD</b> $x$\n": optax.sgd,
        "_wild": optax.chain(optax.sgd(1e30), optax.scale(1e30)),
    }
    return compare(pseudo_huber(3.0, 2), optimizers, 200, seeds=5, **ONE)


def test_the_frame_has_students_intervals_and_keeps_diverged_runs():
    comparison = three_optimizers()
    frame, (ours, sgd, wild) = comparison.to_frame(), comparison
    for iterate in ("last", "average"):
        gaps = getattr(comparison[sgd], iterate).gap[:, -1]
        low, high = stats.ttest_1samp(gaps, 0).confidence_interval(0.95)
        mean, half_width = frame.loc[sgd, [iterate, f"{iterate}_interval"]]
        np.testing.assert_allclose([mean - half_width, mean + half_width], [low, high])
    assert frame.loc[wild, ["last", "diverged"]].tolist() == [np.inf, 5]
    assert frame.loc[ours, "clipped_steps"] > 100
    assert frame["rate"].notna().tolist() == [False, True, False]


def test_tuning_has_seeds_of_its_own():
    comparison = three_optimizers()
    ((name, tried),) = comparison.sweeps.items()
    tuning, reported = tried[comparison.rates[name]], comparison[name]
    assert not set(tuning.last.gap[:, -1]) & set(reported.last.gap[:, -1])
    alone = run(
        reported.problem, optax.sgd(comparison.rates[name]), 200, seeds=5, **ONE
    )
    np.testing.assert_allclose(reported.last.gap, alone.last.gap, rtol=1e-4)


def test_names_stay_text_in_both_tables():
    comparison = three_optimizers()
    _, head, *rows = str(comparison).splitlines()
    assert head.split()[:4] == ["optimizer", "rate", "last", "±"]
    assert [row[:16].rstrip() for row in rows] == ["ours", r"<b>SGD</b> $x$\n", "_wild"]
    assert f"{comparison['ours'].last.gap[:, -1].mean():.5g}" in rows[0].split()
    assert "&lt;b&gt;SGD&lt;/b&gt;" in comparison._repr_html_()
    assert "$x$" not in comparison._repr_html_()


def test_the_plots_of_a_comparison():
    comparison = three_optimizers()
    (tried,) = comparison.sweeps.values()
    ax = plot_sensitivity(comparison)
    ax.figure.canvas.draw()
    flat, curve, _ = (line.get_xydata().T for line in ax.lines)
    np.testing.assert_allclose(flat[1], comparison["ours"].last.gap[:, -1].mean())
    expected = [list(tried), [x.last.gap[:, -1].mean() for x in tried.values()]]
    np.testing.assert_allclose(curve, expected)
    assert "_wild (5 of 5 diverged)" in ax.get_legend().get_texts()[2].get_text()
    assert len(plot_gap(comparison).collections) == 3
    assert plot_gap(tried).lines[0].get_label() == "1e-05"
    plt.close("all")


def test_a_frame_explains_a_missing_pandas(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(
        ModuleNotFoundError, match=r"`tables` extra.*pip install pandas"
    ):
        three_optimizers().to_frame()


def branching(rate):
    return optax.sgd(optax.warmup_cosine_decay_schedule(0, rate, 1, 5))


@pytest.mark.parametrize(
    ("study", "arguments", "message"),
    [
        (sweep, (optax.sgd(1.0), [1.0]), "make_optimizer must be a function"),
        (sweep, (optax.sgd, []), "values must be a non-empty 1-D array"),
        (sweep, (optax.sgd, [1.0, 1.0]), "values must differ"),
        (sweep, (lambda rate: rate, [1.0]), "What the function returns must be"),
        (sweep, (branching, [1.0]), "cannot branch on it"),
        (compare, ([optax.sgd],), "optimizers must be a non-empty dict"),
        (compare, ({1: optax.sgd},), "A name must be text"),
        (compare, ({"a": optax.sgd, "b": 3},), r"optimizers\['b'\] must be"),
    ],
)
def test_bad_arguments_are_named(study, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        study(downhill(), *arguments, 5, seeds=1)
