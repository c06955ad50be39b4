"""The folder of compiled code."""

import os
import random
import zlib

import pytest

from diffchain.compiled import folder as cache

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


def test_the_count_of_entries_has_a_limit_too(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_ENTRIES", 1)
    for name, time in {"a": 200, "b": 100}.items():
        (folder / f"{name}-cache").write_bytes(ENTRY)
        os.utime(folder / f"{name}-cache", (time, time))
    assert entries(cache.prepare_cache()) == {"a-cache"}


@pytest.mark.parametrize("codec", ["zlib", "zstandard", "compression.zstd"])
def test_a_flipped_bit_cannot_be_read_whatever_jax_compresses_with(folder, codec):
    module, path = pytest.importorskip(codec), folder / "a-cache"
    content = random.Random(0).randbytes(1000)  # It is stored as it is, so any change decodes.
    path.write_bytes(module.compress(content))
    cache.prepare_cache()
    entry = bytearray(path.read_bytes())
    assert module.decompress(entry) == content
    entry[500] ^= 1
    with pytest.raises(getattr(module, "ZstdError", zlib.error)):
        module.decompress(entry)
    path.write_bytes(entry)
    os.utime(folder / "checked", (0, 0))
    assert not entries(cache.prepare_cache())
