"""H100s that can be compiled for, but not run on."""

import os
import sysconfig
from pathlib import Path

import jax
from jax.experimental import topologies


def mesh(cards: int) -> jax.sharding.Mesh:
    """Has one automatic axis, "x". Call it before JAX's first computation."""
    toolkit = Path(sysconfig.get_path("purelib")) / "nvidia" / "cu13"
    if not toolkit.exists():
        raise SystemExit(f"{toolkit} is missing. `make gpu-counts` installs it.")
    os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={toolkit}"
    jax.config.update("jax_platforms", "cpu")
    topology = topologies.get_topology_desc(
        platform="cuda",
        target_config=Path(__file__).with_name("h100.txtpb").read_text("utf-8"),
        topology=f"1x1x{cards}",
    )
    return jax.sharding.Mesh(topology.devices, ("x",))
