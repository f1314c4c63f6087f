"""Spares the suite most of XLA's compile time, unless told not to."""

import os

import jax

# XLA aborts on a flag that it does not know, so only on versions that were tried.
_IS_HURRIED = jax.__version_info__ < (0, 11) and not os.environ.get("DEFAULT_COMPILER")
_USUAL_AND_HURRIED = {
    "xla_cpu_use_fusion_emitters": (True, False),
    "xla_backend_optimization_level": (3, 0),
    "xla_llvm_disable_expensive_passes": (False, True),
    "xla_cpu_enable_concurrency_optimized_scheduler": (True, False),
    "xla_cpu_parallel_codegen_split_count": (32, 1),
}
_FLAGS = _USUAL_AND_HURRIED if _IS_HURRIED else {}

# Both are for `compiler_options`: to inspect what users get, and to take many steps.
AS_FOR_USERS = {name: usual for name, (usual, _) in _FLAGS.items()}
FOR_LONG_RUNS = {"xla_backend_optimization_level": 1} if _IS_HURRIED else {}


def hurry():
    """Asks for unoptimized code. Call it before JAX's first computation."""
    flags = [f"--{name}={value}".lower() for name, (_, value) in _FLAGS.items()]
    os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")])
