import gc
import os
from importlib.metadata import version
from pathlib import Path

# Compilation dominates the suite, and unoptimized code is quick enough at these sizes.
# Users run optimized code: `make test-optimized` tests that, by setting XLA_FLAGS to nothing.
FLAGS = ["--xla_backend_optimization_level=0"]
if version("jaxlib").startswith("0.10."):  # XLA stops at a flag that it does not know.
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import hypothesis  # noqa: E402
import jax  # noqa: E402
import pytest  # noqa: E402

CHECKED = {
    "coupling",
    "fields",
    "finite",
    "infinite",
    "modes",
    "particles",
    "reference",
    "semi_infinite",
    "special",
}

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config):
    """The workers share what they compile."""
    if hasattr(config, "cache") and not jax.config.values["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(autouse=True, scope="session")
def own_cache_folder(tmp_path_factory):
    """Neither a test nor a process that it starts may use the cache of whoever runs them."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DIFFCHAIN_CACHE_DIR", str(tmp_path_factory.mktemp("diffchain-cache")))
        yield


@pytest.fixture(autouse=True)
def examples_share_the_cache(request, monkeypatch):
    """In the manual `setup` keeps no programs, which would pass by what the tests have compiled."""
    if request.path.name == "test_docs.py":
        monkeypatch.setattr("diffchain.setup", lambda: jax.config.update("jax_enable_x64", True))


@pytest.fixture(autouse=True)
def room_for_code(request):
    """Each compiled kernel is a memory map, and XLA crashes at Linux's limit of 65,530."""
    maps = Path("/proc/self/maps")
    slow = request.node.get_closest_marker("slow")
    if slow and maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def annotations_hold(request, monkeypatch):
    """In the quick tests of these folders, every public call must keep to its annotations."""
    exempt = any(map(request.node.get_closest_marker, ("slow", "unwrapped")))
    if request.path.parent.name in CHECKED and not exempt:
        from reference.shapes import checked_calls

        for owner, name, checked in checked_calls():
            monkeypatch.setattr(owner, name, checked)
