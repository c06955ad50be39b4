"""A design run on disk: plain arrays in one .npz file, with no pickle."""

import warnings
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath
from jaxtyping import ArrayLike, PyTree

from diffchain._base.files import atomic

# The arrays and texts by which a resumed run recognizes its problem.
Identity = dict[str, ArrayLike | str]

FORMAT_VERSION = 2
_REGION = "run.state.optimizer"
# The first files of format 1 lack this part of the identity.
SETTINGS = "setting of the optimizer"
# Only a run with a least gap has this part.
LEAST_GAP = "least gap"


def save_checkpoint(path: Path, identity: Identity, run: PyTree) -> None:
    """Store the pytree `run`, with the arrays by which a resumed run recognizes its problem."""
    arrays = {"format_version": np.asarray(FORMAT_VERSION)}
    arrays |= {f"problem.{name}": np.asarray(value) for name, value in identity.items()}
    for key, leaf in jax.tree.leaves_with_path(run):
        arrays[_name(key)] = np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic(path) as partial, partial.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)


def read_checkpoint(path: Path) -> dict[str, np.ndarray]:
    """The arrays of a checkpoint, by name."""
    try:
        with np.load(path, allow_pickle=False) as file:
            arrays = dict(file)
        version = int(arrays["format_version"])
    except (ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is not a diffchain checkpoint, or it is damaged.") from error
    if not 1 <= version <= FORMAT_VERSION:
        raise ValueError(
            f"{path} has checkpoint format {version}, and this diffchain reads formats 1 to "
            f"{FORMAT_VERSION}. Upgrade diffchain."
        )
    if version == 1 and (residuals := arrays.get(f"{_REGION}.model.residuals")) is not None:
        # Its Gauss-Newton model holds every residual.
        arrays[f"{_REGION}.used"] = np.ones(residuals.shape[::2], bool)
    return arrays


def is_gauss_newton(arrays: dict[str, np.ndarray]) -> bool:
    return f"{_REGION}.radius" in arrays


def has_identity(arrays: dict[str, np.ndarray], name: str, value: ArrayLike | str) -> bool:
    """Whether this part of the stored problem's identity has that value."""
    return _same(arrays.get(f"problem.{name}"), value)


def restore_run(
    path: Path, arrays: dict[str, np.ndarray], identity: Identity, like: PyTree
) -> PyTree:
    """The stored run, in the structure of `like`. Refuses the checkpoint of another problem."""
    known = {f"problem.{SETTINGS}": np.asarray(identity.get(SETTINGS))} | arrays
    changed = [k for k, v in identity.items() if not has_identity(known, k, v)]
    changed += [LEAST_GAP] * (f"problem.{LEAST_GAP}" in arrays and LEAST_GAP not in identity)
    names = {_name(key) for key, _ in jax.tree.leaves_with_path(like)}
    if names != {name for name in arrays if name.startswith("run")}:
        changed.append("optimizer")
    if changed:
        raise ValueError(
            f"{path} belongs to another problem, with a different {changed[0]}. "
            "Undo the change, or start a new run."
        )
    if SETTINGS in identity and f"problem.{SETTINGS}" not in arrays:
        warnings.warn(
            f"{path} is from an earlier diffchain, which recorded only the optimizer's kind and "
            "first step. Its other settings are taken to be unchanged.",
            stacklevel=3,
        )

    def restore(key: KeyPath, leaf: PyTree) -> PyTree:
        stored = arrays[_name(key)]
        if _is_key(leaf):
            return jax.random.wrap_key_data(jnp.asarray(stored), impl=jax.random.key_impl(leaf))
        if stored.dtype.kind == "V":  # NumPy stores bfloat16 and its kin as bare bytes.
            stored = stored.view(leaf.dtype)
        return jnp.asarray(stored) if isinstance(leaf, jax.Array) else stored

    return jax.tree.map_with_path(restore, like)


def _name(key: KeyPath) -> str:
    return "run" + jax.tree_util.keystr(key)


def _is_key(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _same(stored: np.ndarray | None, current: ArrayLike | str) -> bool:
    current = np.asarray(current)
    if stored is None or stored.shape != current.shape or stored.dtype != current.dtype:
        return False
    if current.dtype.kind != "f":
        return bool(np.all(stored == current))
    # Another machine rounds differently, and may still take the run over.
    slack = np.sqrt(np.finfo(current.dtype).eps) * np.max(np.abs(current), initial=0)
    return bool(np.all(np.abs(stored - current) <= slack))
