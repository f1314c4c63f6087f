"""Problems, many seeds of any Optax optimizer on them, comparisons and plots.

The plots need matplotlib and the progress bar needs tqdm, both in the `plots` extra.
`to_frame` needs pandas, in the `tables` extra.
"""

from vcftrl.experiments._coherence import CoherenceReport, check_coherence
from vcftrl.experiments._data import from_data
from vcftrl.experiments._plots import (
    plot_gap,
    plot_gap_by_distance,
    plot_paths,
    plot_sensitivity,
)
from vcftrl.experiments._problem import Problem
from vcftrl.experiments._regression import logistic_regression, robust_regression
from vcftrl.experiments._results import Comparison, Result, Sweep, Trace, load
from vcftrl.experiments._runner import run
from vcftrl.experiments._studies import compare, sweep
from vcftrl.experiments._synthetic import cauchy, moats, pseudo_huber, terraces

__all__ = [
    "CoherenceReport",
    "Comparison",
    "Problem",
    "Result",
    "Sweep",
    "Trace",
    "cauchy",
    "check_coherence",
    "compare",
    "from_data",
    "load",
    "logistic_regression",
    "moats",
    "plot_gap",
    "plot_gap_by_distance",
    "plot_paths",
    "plot_sensitivity",
    "pseudo_huber",
    "robust_regression",
    "run",
    "sweep",
    "terraces",
]
