"""Test problems, a runner for many seeds of any Optax optimizer, and plots.

The plots need matplotlib and the progress bar needs tqdm, both in the `plots` extra.
"""

from vcftrl.experiments._coherence import CoherenceReport, check_coherence
from vcftrl.experiments._data import from_data
from vcftrl.experiments._plots import plot_gap, plot_gap_by_distance, plot_paths
from vcftrl.experiments._problem import Problem
from vcftrl.experiments._regression import logistic_regression, robust_regression
from vcftrl.experiments._results import Result, Trace
from vcftrl.experiments._runner import run
from vcftrl.experiments._synthetic import cauchy, moats, pseudo_huber, terraces

__all__ = [
    "CoherenceReport",
    "Problem",
    "Result",
    "Trace",
    "cauchy",
    "check_coherence",
    "from_data",
    "logistic_regression",
    "moats",
    "plot_gap",
    "plot_gap_by_distance",
    "plot_paths",
    "pseudo_huber",
    "robust_regression",
    "run",
    "terraces",
]
