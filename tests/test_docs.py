"""The README and the manual say things that run."""

import pickle
import re

import pytest

import vcftrl
from tests.pages import ROOT, python_blocks, run_page, run_python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
_RUN_ELSEWHERE = {"README.md", "frameworks.md"}  # below, and in test_frameworks.py


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if python_blocks(page) and page.name not in _RUN_ELSEWHERE],
    ids=lambda page: page.name,
)
def test_python_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert len(run_page(page)) > 2


README_RUN = """
import os, pickle
from tests.pages import ROOT, run_page
os.chdir({!r})
names = run_page(ROOT / "README.md")
with open("found", "wb") as file:
    pickle.dump((names["result"].average.gap.mean(axis=0), names["bounds"]), file)
"""


def test_the_readmes_run_stays_under_its_bounds(tmp_path):
    assert run_python(README_RUN.format(str(tmp_path))) == "100\n"
    gaps, bounds = pickle.loads((tmp_path / "found").read_bytes())
    assert (gaps < bounds["Theorem 3"]).all()
    assert gaps[-1] < gaps[0] / 100
    assert (tmp_path / "bound.png").exists()


def test_the_readme_links_every_page():
    links = set(re.findall(r"\]\(docs/([\w-]+\.md)", PAGES[0].read_text("utf-8")))
    assert links == {page.name for page in PAGES[1:]} - {"index.md"}


def test_the_reference_covers_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert sorted(re.findall(r"^::: vcftrl\.(\w+)$", text, re.M)) == sorted(
        vcftrl.__all__
    )
