"""What importing the package does, and which way its parts import."""

import ast
import subprocess
import sys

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


def test_transformations_import_only_each_other():
    names = imports_of("vcftrl/_[a-z]*.py") | imports_of("vcftrl/[a-z]*.py")
    assert not [
        n for n in names if n.startswith(("vcftrl.theory", "vcftrl.experiments"))
    ]
