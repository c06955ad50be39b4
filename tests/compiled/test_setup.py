"""`setup`, and the commands' use of it."""

import json
import os
import subprocess
import sys

import jax
import pytest

import diffchain as dc
from diffchain._base import jit as _jit
from diffchain.compiled import folder as cache
from diffchain.compiled import settings as module
from diffchain.jobs.process import runtime

JAX_FOLDER, LEAST = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def settings(monkeypatch, tmp_path):
    """Stands in for those of JAX."""
    settings = {JAX_FOLDER: None, LEAST: 1.0, "jax_enable_compilation_cache": True}
    config = type("Config", (), {"values": settings, "update": settings.__setitem__})
    monkeypatch.setattr(_jit, "keeper", None)
    monkeypatch.setattr(jax, "config", config)
    monkeypatch.setattr(module.compilation_cache, "reset_cache", lambda: None)
    monkeypatch.setenv("DIFFCHAIN_CACHE_DIR", str(tmp_path / "own"))
    return settings


def test_it_keeps_code_in_a_private_folder_and_leaves_xla_s_flags(settings, tmp_path, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")
    dc.setup()
    assert settings["jax_enable_x64"] and settings[LEAST] == 0 and "XLA_FLAGS" not in os.environ
    assert settings[JAX_FOLDER] == str(_jit.keeper.folder) == str(tmp_path / "own" / "jax")
    assert os.name == "nt" or (tmp_path / "own").stat().st_mode & 0o077 == 0


def test_a_command_gets_the_same(settings, tmp_path):
    runtime.start_jax(brief=False)
    assert settings["jax_enable_x64"] and _jit.keeper.folder == tmp_path / "own" / "jax"


def test_a_second_call_changes_nothing_unless_the_variable_has(settings, tmp_path, monkeypatch):
    dc.setup()
    keeper, before = _jit.keeper, dict(settings)
    dc.setup()
    assert _jit.keeper is keeper and settings == before
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DIFFCHAIN_CACHE_DIR", "relative")
    dc.setup()
    assert settings[JAX_FOLDER] == str(_jit.keeper.folder) == str(tmp_path / "relative" / "jax")


def test_the_user_s_own_settings_stay(settings, tmp_path):
    settings |= {LEAST: 5.0, "jax_enable_compilation_cache": False}
    dc.setup()
    assert settings["jax_enable_x64"] and _jit.keeper is None and not list(tmp_path.iterdir())
    settings["jax_enable_compilation_cache"] = True
    dc.setup()
    assert _jit.keeper and settings[LEAST] == 5


def test_a_folder_that_cannot_be_made_warns_only_if_it_was_named(settings, tmp_path, monkeypatch):
    (tmp_path / "own").touch()
    with pytest.warns(UserWarning, match="DIFFCHAIN_CACHE_DIR cannot be written") as caught:
        dc.setup()
    assert caught[0].filename == __file__
    monkeypatch.delenv("DIFFCHAIN_CACHE_DIR")
    monkeypatch.setattr(cache, "user_cache_dir", lambda name: str(tmp_path / "own" / name))
    dc.setup()
    assert settings["jax_enable_x64"] and _jit.keeper is None and settings[JAX_FOLDER] is None


@pytest.mark.skipif(os.name == "nt", reason="Windows has no mode bits")
@pytest.mark.parametrize("own_mode", [0o700, 0o777])
def test_the_folder_that_jax_is_given_must_be_private_too(tmp_path, settings, own_mode):
    own, named = tmp_path / "own", tmp_path / "named"
    for given in ("gs://bucket/cache", str(named)):
        settings[JAX_FOLDER] = given
        dc.setup()
        assert settings[JAX_FOLDER] == given
    named.chmod(0o770)
    own.chmod(own_mode)
    with pytest.warns(UserWarning) as caught:
        dc.setup()
    assert "Set JAX_COMPILATION_CACHE_DIR" in str(caught[0].message)
    assert settings[JAX_FOLDER] == (str(own / "jax") if own_mode == 0o700 else None)


SCRIPT = """
import gc, importlib, json, pkgutil, sys, weakref, jax, diffchain as dc
if sys.argv[1] == "late":
    jax.numpy.cos(1.0)
    for module in pkgutil.walk_packages(dc.__path__, "diffchain."):
        module.name.endswith("__main__") or importlib.import_module(module.name)
dc.setup()
events = []
def note(event, _, fun_name="", **more):
    events.append(f"{event} {fun_name}")
jax.monitoring.register_event_duration_secs_listener(note)
sphere = dc.Host().sphere(207, 1550, 3.48, lmax=1)
sine = jax.jit(jax.numpy.sin)(1.0).item()
print(json.dumps([abs(sphere.coefficients[0, 0]).item(), sine, events]))
memo = weakref.ref(sys.modules["diffchain._base.jit"].keeper._memo())
assert memo().by_path
jax.clear_caches()
gc.collect()
assert memo() is None, "The programs outlive the caches of JAX."
"""


@pytest.mark.slow
def test_a_later_run_loads_its_programs_and_mends_the_damaged(tmp_path):
    """The first run has started JAX before `setup`, and has loaded every module."""
    clean = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    clean["DIFFCHAIN_CACHE_DIR"] = str(tmp_path)

    def run(when):
        command = [sys.executable, "-W", "error::UserWarning", "-c", SCRIPT, when]
        done = subprocess.run(command, env=clean, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        dipole, sine, events = json.loads(done.stdout)
        # Mie's a1 by miepython, and the sine of 1.
        assert (dipole, sine) == pytest.approx((0.4056460917037278, 0.8414709848078965), rel=1e-12)
        return any("mie_coefficients" in event for event in events)

    assert run("late")
    (entry,) = tmp_path.glob("jax/jit_sin*-cache")
    size = entry.stat().st_size
    os.truncate(entry, size // 2)
    assert not run("early")
    assert entry.stat().st_size > 0.9 * size
