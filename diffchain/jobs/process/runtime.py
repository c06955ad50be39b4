"""JAX's settings for a command: those of `setup`, and less work for the compiler."""

import os

import jax
import jaxlib

from diffchain.compiled import setup


def start_jax(*, brief: bool) -> None:
    """Turn on float64, and keep compiled code in the user's cache folder for the next run.

    A `brief` job spends nearly all its time compiling, so it takes slower code that is made sooner.
    """
    # Nobody reads the source lines of a command's programs, and recording them slows lowering.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    if brief and "XLA_FLAGS" not in os.environ:
        os.environ["XLA_FLAGS"] = quick_compile_flags()
    setup()


def quick_compile_flags() -> str:
    """XLA's flags for slower code that is made sooner."""
    flags = "--xla_backend_optimization_level=0"
    # XLA aborts on a flag that it does not know, and these are not meant to stay.
    if jaxlib.__version__.startswith("0.10."):
        flags += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    return flags
