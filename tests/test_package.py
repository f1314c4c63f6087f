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


# From the bottom up. A module may import from its own layer and those below.
LAYERS = [
    "_numerics _report",
    "_custom _ftrl _linearithmic _rates _round _vcftrl regularizers schedules",
    "_decay _falling _learner _path _watch",
    "_layers _matrices _tuner _weight_decay",
    "_auto _auto_muon _autotune _format_1 _muon",
    "_averaging _constrained _diagnostics _overhang _projection _upgrade",
]
HEIGHTS = {name: i for i, layer in enumerate(LAYERS) for name in layer.split()}


def our_modules_in(pattern):
    names = (name.split(".") for name in imports_of(pattern))
    return {parts[1] for parts in names if parts[0] == "vcftrl"}


def test_imports_run_down_the_layers():
    modules = {path.stem for path in ROOT.glob("vcftrl/*.py")} - {
        "__init__",
        "__main__",
    }
    assert modules | {"_numerics", "_layers"} == set(HEIGHTS)
    assert our_modules_in("vcftrl/_numerics/*.py") == {"_numerics"}
    assert our_modules_in("vcftrl/_layers/*.py") == {"_numerics", "_layers"}
    for module in modules:
        for imported in our_modules_in(f"vcftrl/{module}.py"):
            assert HEIGHTS[imported] <= HEIGHTS[module], (module, imported)


def test_the_learner_and_the_readers_reach_into_no_optimizer():
    assert our_modules_in("vcftrl/_learner.py") == {"_numerics", "_vcftrl"}
    assert our_modules_in("vcftrl/_diagnostics.py") == {"_numerics", "_report"}
