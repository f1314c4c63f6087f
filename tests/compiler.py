"""Spares the suite most of XLA's compile time, unless told not to."""

import json
import os
import re
import subprocess
import sys

_HURRIED = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 1,
}


def _defaults():
    """Asks XLA which of the flags it has, since it aborts on any other."""
    # Workers and child processes inherit the answer.
    if "XLA_DEFAULTS" not in os.environ:
        usage = subprocess.run(
            [sys.executable, "-c", "import jax; jax.numpy.zeros(())"],
            env=os.environ | {"XLA_FLAGS": "--help"},
            capture_output=True,
            text=True,
        )
        found = re.findall(r"--(\w+)=(\w+)\s", usage.stderr)
        known = {name: json.loads(value) for name, value in found if name in _HURRIED}
        os.environ["XLA_DEFAULTS"] = json.dumps(known)
    return json.loads(os.environ["XLA_DEFAULTS"])


# Both are for `compiler_options`: to inspect what users get, and to take many steps.
AS_FOR_USERS = {} if os.environ.get("DEFAULT_COMPILER") else _defaults()
FOR_LONG_RUNS = {"xla_backend_optimization_level": 1} if AS_FOR_USERS else {}


def hurry():
    """Asks for unoptimized code. Call it before JAX's first computation."""
    flags = [f"--{name}={_HURRIED[name]}".lower() for name in AS_FOR_USERS]
    os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")])
