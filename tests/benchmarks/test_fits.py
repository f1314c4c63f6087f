"""The summaries of the fits."""

import numpy as np

from tests.packages import need

fits = need("benchmarks.reports.fits")  # which imports NumPyro
RIVAL = "tuned Adam with decay"


def saved_row(mean, half_width):
    return {"last_objective": str(mean), "last_interval": str(half_width)}


def test_a_means_interval_is_that_of_a_simulation():
    means = np.array([[2.0, 1.0], [30.0, 20.0], [0.5, 0.6]])
    half_widths = means * [[0.05, 0.02], [0.01, 0.04], [0.03, 0.03]]
    saved = {
        fit: {"ours": saved_row(mean[0], half[0]), RIVAL: saved_row(mean[1], half[1])}
        for fit, mean, half in zip("abc", means, half_widths, strict=True)
    }
    drawn = np.random.default_rng(0).normal(means, half_widths / 1.96, (10**5, 3, 2))
    simulated = np.prod(drawn[..., 0] / drawn[..., 1], axis=1) ** (1 / 3)
    low, median, high = np.percentile(simulated, [2.5, 50, 97.5])
    found = np.float64(fits.cells(saved, "ours", "last", "abc"))
    np.testing.assert_allclose(found, [median, (high - low) / 2, 2], atol=1e-3)
    assert fits.cells(saved, RIVAL, "last", "abc") == ["1.000", "0.000", "1.00"]


def test_a_diverged_fit_counts_as_100():
    saved = {
        "a": {"ours": saved_row("inf", ""), RIVAL: saved_row(1, 0.5)},
        "b": {"ours": saved_row(4, 0.12), RIVAL: saved_row(1, 0.04)},
    }
    assert fits.cells(saved, "ours", "last", "ab") == ["20.000", "0.500", ">100"]
