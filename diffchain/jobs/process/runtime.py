"""JAX's settings for a command. The library itself never changes them."""

import os
from pathlib import Path

import jax
import jaxlib

from diffchain._base import jit as _jit
from diffchain.jobs.process.cache import is_private, prepare_cache
from diffchain.jobs.process.programs import Programs


def start_jax(*, brief: bool) -> None:
    """Turn on float64, and keep compiled code in the user's cache folder for the next run.

    A `brief` job spends nearly all its time compiling, so it takes slower code that is made sooner.
    """
    jax.config.update("jax_enable_x64", True)
    # Nobody reads the source lines of a command's programs, and recording them slows lowering.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    if brief and "XLA_FLAGS" not in os.environ:
        os.environ["XLA_FLAGS"] = quick_compile_flags()
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    named = jax.config.values["jax_compilation_cache_dir"]
    # Who can write to a bucket cannot be seen from here.
    local = named and "://" not in named
    if local and not is_private(Path(named), Path(named), "JAX_COMPILATION_CACHE_DIR"):
        jax.config.update("jax_compilation_cache_dir", None)
    if folder := prepare_cache():
        _jit.keeper = Programs(folder)
        if not jax.config.values["jax_compilation_cache_dir"]:
            jax.config.update("jax_compilation_cache_dir", str(folder))


def quick_compile_flags() -> str:
    """XLA's flags for slower code that is made sooner."""
    flags = "--xla_backend_optimization_level=0"
    # XLA aborts on a flag that it does not know, and these are not meant to stay.
    if jaxlib.__version__.startswith("0.10."):
        flags += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    return flags
