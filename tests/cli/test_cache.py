"""The folder of compiled code."""

import os
import subprocess
import sys
import zlib

import pytest

from diffchain.jobs.process import cache

ENTRY = zlib.compress(bytes(range(256)))
posix = pytest.mark.skipif(os.name == "nt", reason="Windows has no mode bits")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("DIFFCHAIN_CACHE_DIR", str(tmp_path / "above" / "home"))
    return cache.prepare_cache()


def entries(folder):
    return {path.name for path in folder.glob("*-cache")}


def test_entries_that_were_cut_short_are_removed(folder):
    for name, content in {"whole": ENTRY, "cut": ENTRY[:-1], "empty": b""}.items():
        (folder / f"{name}-cache").write_bytes(content)
    assert entries(cache.prepare_cache()) == {"whole-cache"}


def test_the_oldest_entries_go_beyond_the_limit(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 2 * len(ENTRY))
    for name, (used, made) in {"a": (400, 100), "b": (200, 200), "c": (300, 300)}.items():
        (folder / f"{name}-cache").write_bytes(ENTRY)
        os.utime(folder / f"{name}-cache", (used, made))
    assert entries(cache.prepare_cache()) == {"a-cache", "c-cache"}


@posix
@pytest.mark.parametrize(
    "modes",
    [(0o700, 0o770, 0o700), (0o700, 0o1777, 0o700), (0o777, 0o755, 0o700), (0o700, 0o700, 0o777)],
)
def test_a_folder_that_others_can_write_to_is_not_used(folder, modes):
    for path, mode in zip((folder, *folder.parents), modes, strict=False):
        path.chmod(mode)
    with pytest.warns(UserWarning, match="Other users can write"):
        assert cache.prepare_cache() is None


@posix
def test_the_folder_must_be_ours_and_then_shields_what_is_inside(folder, monkeypatch):
    folder.chmod(0o775)
    assert cache.prepare_cache() == folder
    monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    with pytest.warns(UserWarning, match="Other users can write"):
        assert cache.prepare_cache() is None


@pytest.mark.slow
def test_jax_writes_a_truncated_entry_again(folder):
    code = (
        "import jax; from diffchain.jobs.process.runtime import start_jax; "
        "start_jax(brief=False); jax.jit(jax.numpy.sin)(1.0)"
    )
    clean = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    command = [sys.executable, "-W", "error::UserWarning", "-c", code]
    subprocess.run(command, env=clean, check=True)
    (entry,) = folder.glob("jit_sin*-cache")
    size = entry.stat().st_size
    os.truncate(entry, size // 2)
    subprocess.run(command, env=clean, check=True)
    assert entry.stat().st_size > 0.9 * size
