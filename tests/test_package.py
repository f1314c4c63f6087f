"""What importing the package does, and which way its parts import."""

import ast
import inspect
import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement

import vcftrl
from tests.pages import ROOT

IMPORT_CHECK = """
import sys, jax, optax
settings = dict(jax.config.values)
import vcftrl
vcftrl.theory, vcftrl.experiments
assert jax.config.values == settings
assert not {"matplotlib", "sklearn", "tqdm", "pandas", "flax"} & sys.modules.keys()
assert not jax._src.xla_bridge.backends_are_initialized()
"""


def test_import_changes_nothing_and_loads_no_extras():
    subprocess.run([sys.executable, "-c", IMPORT_CHECK], cwd=ROOT, check=True)


def test_the_bounds_exclude_an_optax_that_newer_jax_cannot_import():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    bounds = {r.name: r.specifier for r in map(Requirement, project["dependencies"])}
    assert [v in bounds["optax"] for v in ("0.2.7", "0.2.8")] == [False, True]


@pytest.mark.parametrize(
    "part", ["", "theory", "experiments", "regularizers", "schedules"]
)
def test_signatures_are_readable_in_help(part):
    module = getattr(vcftrl, part) if part else vcftrl
    public = (getattr(module, name) for name in module.__all__)
    for each in filter(inspect.isfunction, public):
        signature = inspect.signature(each)
        assert len(str(signature)) < 80 + 60 * len(signature.parameters), each


def imports_of(pattern):
    names = set()
    for path in ROOT.glob(pattern):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                names |= {f"{node.module}.{alias.name}" for alias in node.names}
    assert names
    return names


def test_theory_stands_alone():
    for name in imports_of("vcftrl/theory/*.py"):
        assert name.startswith("vcftrl.theory") or not name.startswith(
            ("vcftrl", "jax")
        )


# From the bottom up. A folder may import from itself and those before it.
LAYERS = [
    "_numerics",
    "_wrappers",
    "_paper",
    "_leaf_kinds",
    "_directions",
    "_step_size",
    "_recipes",
    "_compat",
]
PUBLIC_PARTS_OF_THE_PAPER = {"regularizers", "schedules"}


def layers_used_by(pattern):
    names = (name.split(".") for name in imports_of(pattern))
    used = {parts[1] for parts in names if parts[0] == "vcftrl"}
    return {"_paper" if name in PUBLIC_PARTS_OF_THE_PAPER else name for name in used}


def test_every_module_is_in_a_layer():
    found = {path.stem for path in ROOT.glob("vcftrl/*.py")}
    assert found == {"__init__", "__main__", *PUBLIC_PARTS_OF_THE_PAPER}
    found = {path.parent.name for path in ROOT.glob("vcftrl/*/__init__.py")}
    assert found == {"theory", "experiments", *LAYERS}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_down_the_layers(layer):
    below = set(LAYERS[: LAYERS.index(layer) + 1])
    assert layers_used_by(f"vcftrl/{layer}/**/*.py") <= below


@pytest.mark.parametrize(
    ("pattern", "known"),
    [
        ("_wrappers/*.py", {"_wrappers"}),
        ("_paper/*.py", {"_paper", "_wrappers"}),
        ("_leaf_kinds/*.py", {"_leaf_kinds"}),
        ("_step_size/*.py", {"_step_size", "_leaf_kinds"}),
        ("_directions/**/*.py", {"_directions", "_leaf_kinds"}),
        ("_recipes/*.py", {"_recipes", "_step_size", "_directions"}),
        ("regularizers.py", {"_paper"}),
        ("schedules.py", set()),
    ],
)
def test_a_layer_knows_only_what_its_job_needs(pattern, known):
    assert layers_used_by(f"vcftrl/{pattern}") == {"_numerics", *known}


@pytest.mark.parametrize("pattern", ["experiments/*.py", "__main__.py"])
def test_the_experiments_use_public_names(pattern):
    assert not [x for x in imports_of(f"vcftrl/{pattern}") if x.startswith("vcftrl._")]
