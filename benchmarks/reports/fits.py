"""The tables of the fits, from their saved CSV files."""

from pathlib import Path

_ROOT = Path(__file__).parents[2]
FOLDER = _ROOT / "benchmarks" / "results" / "fits"
PICTURE = _ROOT / "docs" / "images" / "sensitivity.png"
PICTURED = (
    *("parameter_free(total_steps)", "vcftrl(G), adaptive", "COCOB"),
    *("Prodigy with decay", "tuned Adam with decay", "tuned SGD with decay"),
    "tuned AdaGrad",
)
