"""The plots draw the numbers that they are given."""

import dataclasses
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_hex

from vcftrl.experiments import (
    Result,
    Trace,
    cauchy,
    plot_gap,
    plot_gap_by_distance,
    plot_paths,
    plot_sensitivity,
    pseudo_huber,
)

STEPS = np.array([1, 3, 10])
GAPS = np.arange(1.0, 12)[:, None] * [
    8,
    4,
    2,
]  # eleven seeds; the mean is 6 × the first
PATHS = np.arange(66.0).reshape(11, 3, 2) / 10


def result(gaps=GAPS, problem=None, **fields):
    def trace(values):
        return dataclasses.replace(
            Trace(values + 1, values, None, None, PATHS), **fields
        )

    diverged = np.isinf(gaps[:, -1])
    return Result(problem or cauchy(), STEPS, trace(gaps), trace(2 * gaps), diverged)


START = "gap at the start"


def curves(ax, without=START):
    ax.figure.canvas.draw()
    assert ax.get_xlabel()
    assert ax.get_ylabel()
    names = [text.get_text() for text in ax.get_legend().get_texts()]
    assert names == [line.get_label() for line in ax.lines]
    lines = (line for line in ax.lines if line.get_label() != without)
    return {line.get_label(): line.get_xydata().T.tolist() for line in lines}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_gap_shows_mean_band_and_bounds():
    ax = plot_gap(
        result(), bounds={"short": [9, 8, 7], "long": 10.0 * np.arange(1, 11)}
    )
    assert curves(ax) == {
        "measured": [[1, 3, 10], [48, 24, 12]],
        "short": [[1, 3, 10], [9, 8, 7]],
        "long": [[1, 3, 10], [10, 30, 100]],
    }
    band = ax.collections[0].get_paths()[0].vertices
    assert {y for x, y in band if x == 1} == {16, 80}
    assert ax.get_xscale() == ax.get_yscale() == "log"


def test_power_is_taken_before_the_mean():
    ax = plot_gap(result(), iterate="average", power=0.5)
    expected = np.sqrt(2 * GAPS).mean(axis=0)
    np.testing.assert_allclose(curves(ax)["measured"][1], expected)


def test_curves_on_given_axes_differ_in_more_than_colour():
    _, ax = plt.subplots()
    for name in "ab":
        bounds = {f"bound {name}": STEPS}
        assert plot_gap({name: result()}, ax, bounds=bounds) is ax
    assert len({(line.get_marker(), line.get_linestyle()) for line in ax.lines}) == 5


def test_the_starting_gap_is_marked_once():
    near, far = (result(problem=pseudo_huber(d, 1)) for d in (3**0.5, 99**0.5))
    # The bowl is √(1 + D²) − 1.
    drawn = curves(plot_gap({"a": far, "b": far}, power=0.5), without=None)
    np.testing.assert_allclose(drawn[START], [STEPS, [3, 3, 3]], rtol=1e-6)
    drawn = curves(plot_gap_by_distance({"a": [far, near]}), without=None)
    np.testing.assert_allclose(drawn[START][1], [1, 9], rtol=1e-6)


def test_many_curves_have_their_own_looks_and_stay_clear_of_the_legend():
    bounds = {f"bound {i}": i + STEPS for i in range(6)}
    ax = plot_gap({f"optimizer {i}": result() for i in range(12)}, bounds=bounds)
    ax.figure.canvas.draw()
    assert len({to_hex(line.get_color()) for line in ax.lines[:12]}) == 12
    legend = ax.get_legend().get_window_extent()
    assert 0 <= legend.y0 < legend.y1 < ax.xaxis.label.get_window_extent().y0


def test_axes_may_hold_a_line_whose_colour_is_an_array():
    _, ax = plt.subplots()
    ax.plot(STEPS, STEPS, color=np.array([0.2, 0.4, 0.6]), label="mine")
    plot_gap(result(), ax, bounds={"bound": [9, 8, 7]})
    assert curves(ax)["bound"] == [[1, 3, 10], [9, 8, 7]]


def test_diverged_seeds_are_counted_and_stay_in_the_mean():
    gaps = GAPS.copy()
    gaps[:3, 2] = np.inf
    assert curves(plot_gap(result(gaps))) == {
        "measured (3 of 11 diverged)": [[1, 3, 10], [48, 24, np.inf]]
    }
    assert "seed 0 (diverged)" in curves(plot_paths(result(gaps)))


@pytest.mark.parametrize("gap", [0.0, np.inf])
def test_nothing_to_put_on_a_log_scale_is_still_drawn(gap):
    flat = result(np.full_like(GAPS, gap))
    for ax in (plot_gap(flat), plot_gap_by_distance({"flat": [flat]})):
        assert len(curves(ax)) == 1
        assert ax.get_yscale() == "linear"


def test_objective_stands_in_for_an_unknown_gap():
    ax = plot_gap(result(-GAPS, gap=None))
    assert curves(ax)["measured"][1] == [-47, -23, -11]
    assert ax.get_ylabel().startswith("objective")
    assert ax.get_yscale() == "linear"


def test_gap_by_distance_sorts_results_with_their_bounds():
    runs = [result(d * GAPS, pseudo_huber(d, 1)) for d in (100, 1)]
    assert curves(plot_gap_by_distance({"ours": runs}, bounds={"b": [7, 5]})) == {
        "ours": [[1, 100], [12, 1200]],
        "b": [[1, 100], [5, 7]],
    }


def test_paths_lie_on_the_contours():
    ax = plot_paths(result(), seeds=2)
    drawn = curves(ax)
    assert list(drawn) == ["seed 0", "seed 1", "start", "minimizer"]
    assert drawn["seed 1"] == PATHS[1].T.tolist()
    lowest = ax.collections[0].get_paths()[0]
    assert lowest.contains_point(np.array([1, 2]) * 10 / 5**0.5)
    assert not lowest.contains_point(np.array([2, 1]) * 10 / 5**0.5)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot_gap(result(), iterate="weighted"), "pass weights to run"),
        (lambda: plot_gap(result(), bounds={"b": [1, 2]}), "'b' must have a value"),
        (lambda: plot_gap([result()]), "dict from names to results"),
        (lambda: plot_gap({"a": [result()]}), "Expected a Result"),
        (lambda: plot_gap(result(gap=None), power=0.5), "power needs the gap"),
        (lambda: plot_gap_by_distance({"a": result()}), "must be a list of results"),
        (lambda: plot_gap_by_distance({"a": [result()]}, bounds={"b": STEPS}), "'b'"),
        (lambda: plot_paths(result(path=None)), "keep_path=True"),
        (lambda: plot_paths(result(problem=pseudo_huber())), "need a 2-D problem"),
    ],
)
def test_bad_arguments_are_named_before_a_figure_opens(draw, message):
    with pytest.raises((TypeError, ValueError), match=message):
        draw()
    assert not plt.get_fignums()


@pytest.mark.parametrize(
    "draw",
    [
        lambda huge: plot_gap([huge]),
        lambda huge: plot_gap({"a": huge}),
        lambda huge: plot_gap(result(), huge),
        lambda huge: plot_gap(result(), iterate=huge),
        lambda huge: plot_gap(result(), bounds=huge),
        lambda huge: plot_gap(result(), power=[huge]),
        lambda huge: plot_gap_by_distance({"a": huge}),
        plot_paths,
        plot_sensitivity,
    ],
)
def test_the_error_for_a_huge_argument_is_short(draw):
    with pytest.raises((TypeError, ValueError), match=r"^.{20,400}$"):
        draw(result().last)


def test_missing_matplotlib_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ModuleNotFoundError, match="pip install matplotlib"):
        plot_gap(result())
