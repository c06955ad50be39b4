"""The one place where the package changes JAX's settings for a whole process."""

from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from diffchain._base import jit as _jit
from diffchain.compiled.folder import is_private, prepare_cache
from diffchain.compiled.programs import LEAST_SECONDS, Programs

_JAX_FOLDER = "jax_compilation_cache_dir"
_JAX_LEAST_SECONDS = 1.0  # JAX's default, below which its cache keeps nothing.


def setup() -> None:
    """Turn on float64, and keep compiled code in your cache folder for the next run.

    Call it at the top of a script or a notebook: an array made before it stays in float32. A later
    run then loads the solvers that you call, and compiles neither them nor your own jitted
    functions. An edited function, another version or a damaged file only costs compiling again.

    The folder is `~/.cache/diffchain` on Linux, or `DIFFCHAIN_CACHE_DIR` if that is set. Where it
    cannot be written, or with `JAX_ENABLE_COMPILATION_CACHE=false`, nothing is kept. The call
    starts no device, leaves XLA's flags alone, and may be repeated.

    Returns:
        None.

    Warns:
        UserWarning: If other users can write to the folder, which is then not used, or if
            `DIFFCHAIN_CACHE_DIR` names one that cannot be written.

    Example:
        >>> dc.setup()
        >>> print(dc.Host().kd(period=450, wavelength=1550).dtype)
        float64
    """
    jax.config.update("jax_enable_x64", True)
    earlier, _jit.keeper = _jit.keeper, None
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    named = jax.config.values[_JAX_FOLDER]
    if isinstance(earlier, Programs) and named == str(earlier.folder):
        named = None  # The choice of an earlier call, and not the user's.
    # Who can write to a bucket cannot be seen from here.
    local = named and "://" not in named
    if local and not is_private(Path(named), Path(named), "JAX_COMPILATION_CACHE_DIR"):
        named = None
    if folder := prepare_cache():
        same = isinstance(earlier, Programs) and earlier.folder == folder
        _jit.keeper = earlier if same else Programs(folder)
    _point_jax_at(named or (str(folder) if folder else None))


def _point_jax_at(folder: str | None) -> None:
    """Give JAX's own cache a folder, or none. It keeps what `Programs` does not."""
    if folder != jax.config.values[_JAX_FOLDER]:
        jax.config.update(_JAX_FOLDER, folder)
        compilation_cache.reset_cache()  # It reads the setting only once.
    # A script's dozens of eager operations are each quick to compile, and quicker to load.
    if folder and jax.config.values[LEAST_SECONDS] == _JAX_LEAST_SECONDS:
        jax.config.update(LEAST_SECONDS, 0)
