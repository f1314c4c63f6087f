"""`python -m vcftrl` and the examples."""

import runpy
import sys
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest

from tests.pages import run_python
from vcftrl.__main__ import main

EXAMPLE = Path(__file__).parents[2] / "docs" / "examples" / "breast_cancer.py"
EXTRAS = "matplotlib=None, tqdm=None, sklearn=None, pandas=None"
WITHOUT_EXTRAS = f"import sys; sys.modules.update({EXTRAS})"


def table(output):
    rows = [
        line.replace(",", "").replace("%", "").split() for line in output.split("\n")
    ]
    return np.array([row for row in rows if row and row[0].isdigit()], float)


@pytest.mark.slow
def test_demo_runs_without_extras():
    output = run_python(
        f"{WITHOUT_EXTRAS}; runpy.run_module('vcftrl', None, '__main__')"
    )
    distances, ours, fitting, sgd, adam, rates = table(output).T
    np.testing.assert_array_equal(distances, 10.0 ** np.arange(7))
    assert (np.array([ours, fitting, adam])[:, 2:] < 2e-3 * distances[2:]).all()
    assert rates[-1] > 1000 * rates[0]
    # Far away the slope is 1, so SGD travels the sum of its rates.
    travelled = np.sum(np.arange(1, 10_000) ** -0.55) / 2
    left = (sgd[2:] + 1) / distances[2:]
    np.testing.assert_allclose(left, 1 - travelled / distances[2:], atol=0.01)


def test_demo_saves_its_plot(tmp_path, capsys):
    path = tmp_path / "demo.png"
    main(["--steps", "20", "--seeds", "1", "--dimension", "2", "--plot", str(path)])
    assert "in 2-D with unit noise, 20 steps" in capsys.readouterr().out
    assert matplotlib.image.imread(path).std() > 0.05


def test_demo_has_help(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--help"])
    assert "--plot PATH" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "missing", "message"),
    [
        (["--steps", "0"], None, "--steps must be a whole number"),
        (["--alpha", "0.5"], None, "alpha must be a number above 0.5"),
        (["--plot", "demo.txt"], None, "must name a picture"),
        (["--plot", "absent/demo.png"], None, "folder that does not exist"),
        (["--plot", "demo.png"], "matplotlib.figure", "pip install matplotlib"),
    ],
)
def test_demo_refuses_before_any_work(
    arguments, missing, message, capsys, monkeypatch, tmp_path
):
    monkeypatch.chdir(tmp_path)
    if missing:
        monkeypatch.setitem(sys.modules, missing, None)
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    printed = capsys.readouterr()
    assert not printed.out
    assert message in printed.err


def test_breast_cancer_example_approaches_lbfgs():
    output = run_python(f"runpy.run_path({str(EXAMPLE)!r}, None, '__main__')")
    _, gaps, accuracies = table(output).T
    assert (np.diff(gaps) < 0).all()
    assert gaps[-1] < gaps[0] / 50
    assert accuracies[-1] > 94


def test_breast_cancer_example_explains_a_missing_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.datasets", None)
    with pytest.raises(SystemExit, match="pip install scikit-learn"):
        runpy.run_path(str(EXAMPLE), run_name="__main__")


@pytest.mark.slow
def test_non_negative_example_comes_near_scipys_optimum():
    path = EXAMPLE.with_name("non_negative.py")
    output = run_python(f"runpy.run_path({str(path)!r}, None, '__main__')")
    rows = [line.split(" | ") for line in output.splitlines()[2:]]
    best, *losses, one_block = (float(row[1]) for row in rows)
    assert len(losses) == 5
    assert all(best < loss < 1.01 * best for loss in losses)
    assert best < one_block < 1.1 * best
