"""Spares the suite most of XLA's compile time, unless told not to.

`python -m tests.compiler` prints the flags, for other checks that mostly compile.
"""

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
    # Tiny kernels then run in a row, and are not handed from thread to thread.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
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
        found = re.findall(r'--(\w+)=("?\w+"?)\s', usage.stderr)
        known = {name: json.loads(value) for name, value in found if name in _HURRIED}
        os.environ["XLA_DEFAULTS"] = json.dumps(known)
    return json.loads(os.environ["XLA_DEFAULTS"])


# Both are for `compiler_options`: to inspect what users get, and to take many steps.
AS_FOR_USERS = {} if os.environ.get("DEFAULT_COMPILER") else _defaults()
FOR_LONG_RUNS = {"xla_backend_optimization_level": 1} if AS_FOR_USERS else {}


def hurry():
    """Asks for unoptimized code. Call it before JAX's first computation."""
    flags = [f"--{name}={json.dumps(_HURRIED[name])}" for name in AS_FOR_USERS]
    flags = [flag.replace('"', "") for flag in flags]
    os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")])


def of_a_child_with_long_runs():
    """Returns an environment with one device, as a user has, and quicker code."""
    level = [f"--{name}={value}" for name, value in FOR_LONG_RUNS.items()]
    flags = " ".join([os.environ.get("XLA_FLAGS", ""), *level])
    return os.environ | {"JAX_NUM_CPU_DEVICES": "1", "XLA_FLAGS": flags}


if __name__ == "__main__":
    hurry()
    print(os.environ["XLA_FLAGS"])
