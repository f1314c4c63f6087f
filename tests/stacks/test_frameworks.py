"""The manual's Flax and Equinox examples, with every optimizer."""

import pytest

from tests.optimizers import every_optimizer
from tests.pages import ROOT, run_page


@pytest.fixture(scope="module")
def examples():
    return run_page(ROOT / "docs" / "frameworks.md")


@every_optimizer
@pytest.mark.parametrize("framework", ["nnx", "linen", "equinox"])
def test_learns_the_digits(examples, framework, row):
    accuracy, report = examples[f"train_{framework}"](row())
    assert accuracy > 0.7  # chance is 0.1
    assert (report.step, report.skipped_steps) == (750, 0)
