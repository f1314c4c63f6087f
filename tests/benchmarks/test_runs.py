"""Saved runs: what keeps one, what voids it, and what is called stale."""

import dataclasses
import math
import subprocess

import pytest

from benchmarks.harness import commits, plan, runs
from benchmarks.harness.method import Family, Knobs, Method
from benchmarks.harness.protocol import Protocol
from benchmarks.harness.runs import NotRunError, Runs
from benchmarks.reports import saved, stale
from tests.benchmarks.toy import SGD, TOY

OURS = Family("ours", SGD.build, is_ours=True)


@pytest.fixture
def commit(tmp_path, monkeypatch):
    """Changes a file of a new repository, and returns the commit's name."""

    def git(*arguments):
        command = ["git", "-c", "user.name=test", "-c", "user.email=", *arguments]
        return subprocess.check_output(command, cwd=tmp_path, text=True)

    def change(name, text, is_committed=True):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
        as_a_new_process()
        if is_committed:
            git("add", name)
            git("commit", "--quiet", "--no-gpg-sign", "--message", text)
        return git("rev-parse", "HEAD")[:7]

    def as_a_new_process():
        commits.as_imported.cache_clear()
        commits.is_outdated.cache_clear()

    git("init", "--quiet")
    monkeypatch.setattr(commits, "ROOT", tmp_path)
    yield change
    as_a_new_process()


def made_by(folder, *families, workload=TOY, **options):
    """The names of those that a pass has to run."""
    made = []
    store = Runs(workload, folder, True, lambda key, _: made.append(key), **options)
    for family in families:
        store.get(family, Knobs(0.1), TOY.setting, 0)
    return [key.family for key in made]


def test_a_pass_resumes_from_its_file(tmp_path):
    def figures(store):
        return [store.get(SGD, Knobs(rate), TOY.setting, 0) for rate in (0.1, 1e6)]

    first = figures(Runs(TOY, tmp_path, True))
    assert first[1]["validation"] == math.inf
    assert figures(Runs(TOY, tmp_path)) == first
    assert made_by(tmp_path, SGD) == []


def test_a_revision_voids_a_rivals_runs_or_a_workloads(tmp_path):
    other, revised = Family("other", SGD.build), dataclasses.replace(SGD, revision=1)
    assert made_by(tmp_path, SGD, other) == ["SGD", "other"]
    assert Runs(TOY, tmp_path).tried(SGD) == [Knobs(0.1)]
    assert Runs(TOY, tmp_path).tried(revised) == []
    assert made_by(tmp_path, revised, other) == ["SGD"]
    changed = dataclasses.replace(TOY, revision=1)
    with pytest.raises(NotRunError):
        Runs(changed, tmp_path).get(other, Knobs(0.1), TOY.setting, 0)
    assert made_by(tmp_path, revised, other, workload=changed) == ["SGD", "other"]


def test_our_runs_outlive_a_change_until_they_are_refreshed(tmp_path, commit):
    def read(**options):
        store = Runs(TOY, tmp_path, True, **options)
        store.get(OURS, Knobs(0.1), TOY.setting, 0)
        return store.fact("seconds", commits.current, [OURS, SGD]), store.commits_read

    first = commit("vcftrl/learner.py", "1")
    commit("README.md", "docs")
    commit("vcftrl/theory/bounds.py", "theory")
    assert made_by(tmp_path, OURS, SGD) == ["ours", "SGD"]
    assert read(refreshes=True) == (first, {first})

    second = commit("vcftrl/learner.py", "2")
    assert made_by(tmp_path, OURS, SGD) == []
    assert read() == (first, {first})
    assert made_by(tmp_path, OURS, SGD, refreshes=True) == ["ours"]
    assert made_by(tmp_path, OURS, SGD, refreshes=True) == []
    assert read() == (first, {first, second})
    assert read(refreshes=True) == (second, {second})
    assert commits.is_outdated("0" * 7)


def test_a_refresh_leaves_no_older_run_in_a_grid(tmp_path, commit, monkeypatch):
    def tuned(best, **options):
        def train(_, __, knobs, *___):
            return {"validation": knobs.rate / best + best / knobs.rate}

        monkeypatch.setattr(runs, "train", train)
        store = Runs(TOY, tmp_path, **options)
        return Protocol(store).knobs(Method("tuned", OURS)).rate, store.commits_read

    first = commit("vcftrl/learner.py", "1")
    assert tuned(100.0, may_train=True) == (100.0, {first})
    second = commit("vcftrl/learner.py", "2")
    tuned(0.1, may_train=True, refreshes=True)
    assert tuned(0.1) == (0.1, {second})


def test_uncommitted_code_saves_no_run_of_ours_and_loses_none(tmp_path, commit):
    commit("vcftrl/learner.py", "1")
    made_by(tmp_path, OURS)
    commit("vcftrl/learner.py", "2", is_committed=False)
    with pytest.raises(commits.UncommittedError, match=r"vcftrl/learner\.py"):
        made_by(tmp_path, OURS, refreshes=True)
    assert made_by(tmp_path, OURS, SGD) == ["SGD"]


def test_a_pass_keeps_its_commit_while_the_files_are_edited(tmp_path, commit):
    first = commit("vcftrl/learner.py", "1")
    commits.as_imported()
    (tmp_path / "vcftrl" / "learner.py").write_text("2")
    assert made_by(tmp_path, OURS, OURS, refreshes=True) == ["ours"]
    assert f'"{first}"]' in (tmp_path / "toy.jsonl").read_text()


def test_what_is_stale_is_listed_and_a_table_names_its_commit(
    tmp_path, commit, monkeypatch
):
    ours, rival = Method("ours", OURS, Knobs(0.1)), Method("tuned", SGD)
    monkeypatch.setattr(plan, "WORKLOADS", {"toy": TOY})
    monkeypatch.setattr(plan, "TIERS", {"toys": plan.Tier((TOY,), (ours, rival), 1)})
    monkeypatch.setattr(stale, "Runs", lambda each: Runs(each, tmp_path))
    monkeypatch.setattr(
        runs, "train", lambda _, __, k, *___: {"validation": k.rate + 0.01 / k.rate}
    )
    first = commit("vcftrl/learner.py", "1")
    lacking = [f"Stage {x} lacks runs on: toy" for x in ("ours", "rivals", "tuning")]
    assert list(stale.of_runs()) == lacking

    bench = plan.protocol(Runs(TOY, tmp_path, True))
    for stage in plan.STAGES.values():
        stage(bench)
    assert list(stale.of_runs()) == []
    commit("vcftrl/learner.py", "2")
    assert list(stale.of_runs()) == ["Stage ours has runs of older code on: toy"]

    monkeypatch.setattr(saved, "bench", lambda _: bench)
    tables = [
        saved.with_commits(lambda m=m: f"{bench.score(m):g}") for m in (ours, rival)
    ]
    assert tables == [f"0.2\n\nOur runs are from commit {first}.", "0.2"]

    fixed = [(rival._replace(knobs=Knobs(rate)), rival, [TOY]) for rate in (0.1, 0.3)]
    monkeypatch.setattr(stale, "_FIXED_RATES", fixed)
    assert list(stale.of_fixed_rates()) == ["tuned is not at its median best rate, 0.1"]
