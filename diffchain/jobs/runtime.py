"""JAX's settings for a command. The library itself never changes them."""

import os
from pathlib import Path

import jax
import jaxlib
import platformdirs


def start_jax(*, brief: bool) -> None:
    """Turn on float64, and keep compiled code in the user's cache folder for the next run.

    A `brief` job spends nearly all its time compiling, so it takes slower code that is made sooner.
    """
    jax.config.update("jax_enable_x64", True)
    if brief and "XLA_FLAGS" not in os.environ:
        os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0"
        # XLA aborts on a flag that it does not know, and this one is not meant to stay.
        if jaxlib.__version__.startswith("0.10."):
            os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
    if not jax.config.values["jax_compilation_cache_dir"]:
        folder = Path(
            os.environ.get("DIFFCHAIN_CACHE_DIR") or platformdirs.user_cache_dir("diffchain")
        )
        try:
            # What the cache holds is run as code, so nobody else may write there.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            return  # A read-only home only costs time.
        if not os.access(folder, os.W_OK):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder / "jax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def join_hosts(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Join the other processes of a launch. With no arguments, the scheduler says how."""
    given = [value is not None for value in (coordinator, processes, process_id)]
    if not any(given):
        jax.distributed.initialize()
    elif not all(given):
        raise ValueError("Give all of --coordinator, --processes and --process-id, or none.")
    else:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            cluster_detection_method="deactivate",
            coordinator_bind_address=coordinator,
        )
