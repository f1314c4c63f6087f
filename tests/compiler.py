"""Halves the time that the suite spends compiling, unless told not to."""

import os

import jax

# XLA aborts on a flag that it does not know, so only on versions that were tried.
_HAS_TWO_EMITTERS = jax.__version_info__ < (0, 11)
_FLAG = "xla_cpu_use_fusion_emitters"

# For `compile(compiler_options=...)`, where a test inspects what users would get.
AS_FOR_USERS = {_FLAG: True} if _HAS_TWO_EMITTERS else {}


def hurry():
    """Picks XLA's older code generator. Call it before JAX's first computation."""
    if _HAS_TWO_EMITTERS and not os.environ.get("DEFAULT_COMPILER"):
        os.environ["XLA_FLAGS"] = f"--{_FLAG}=false {os.environ.get('XLA_FLAGS', '')}"
