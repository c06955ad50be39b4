"""Today's code and a release's, each copied to a temporary folder and run in new processes."""

import compileall
import dataclasses
import functools
import os
import resource
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

FIRST_RELEASE = "f5f5564"
REPOSITORY = Path(__file__).resolve().parents[2]
_LAUNCHER = Path(__file__).resolve().parent / "scripts" / "launch.py"
# The caller's settings would change what is compiled, or let a side find a cache.
_SETTINGS = "JAX_", "XLA_FLAGS", "PYTHON", "DIFFCHAIN_"


@dataclasses.dataclass(frozen=True)
class Cost:
    """What a process took, from its start to its end, and what it printed."""

    seconds: float
    cpu_seconds: float
    printed: str


@dataclasses.dataclass(frozen=True)
class Side:
    """A folder that holds the package, with its bytecode."""

    name: str
    root: Path

    def new_folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.root))

    def launch(
        self, *words: object, cache: Path | None = None, timeout: float | None = None
    ) -> subprocess.CompletedProcess:
        """Run a script, or "diffchain", with its arguments. The cache is by default a new one."""
        variables = {
            name: value
            for name, value in os.environ.items()
            if name == "JAX_PLATFORMS" or not name.startswith(_SETTINGS)
        }
        variables["PYTHONPATH"] = str(self.root)
        variables["DIFFCHAIN_CACHE_DIR"] = str(cache or self.new_folder())
        command = [str(word) for word in (sys.executable, _LAUNCHER, self.root, *words)]
        return subprocess.run(
            command, env=variables, cwd=self.root, capture_output=True, text=True, timeout=timeout
        )

    def command(
        self, *words: object, cache: Path | None = None, timeout: float | None = None
    ) -> Cost:
        """Time `diffchain` with these arguments."""
        start, cpu_start = time.perf_counter(), _cpu_seconds()
        done = self.launch("diffchain", *words, cache=cache, timeout=timeout)
        cost = Cost(time.perf_counter() - start, _cpu_seconds() - cpu_start, done.stdout)
        if done.returncode:
            raise RuntimeError(
                f"`diffchain {words[0]}` of {self.name} ended with code {done.returncode}:\n"
                f"{done.stdout}{done.stderr}"
            )
        return cost


def both(commit: str = FIRST_RELEASE) -> tuple[Side, Side]:
    """Today's side, with any uncommitted edits, and that of the release at this commit."""
    return _prepared(commit)[1]


@functools.cache
def _prepared(commit: str) -> tuple[tempfile.TemporaryDirectory, tuple[Side, Side]]:
    """The folder goes with the first result, so when this process ends."""
    folder = tempfile.TemporaryDirectory(prefix="diffchain-benchmark-")
    today = Side("today's code", Path(folder.name, "today").resolve())
    release = Side("the release", Path(folder.name, "release").resolve())
    _extract(commit, release.root)
    no_bytecode = shutil.ignore_patterns("__pycache__")
    shutil.copytree(REPOSITORY / "diffchain", today.root / "diffchain", ignore=no_bytecode)
    # The sides look for bytecode beside the source, wherever this process keeps its own.
    prefix, sys.pycache_prefix = sys.pycache_prefix, None
    compiled = compileall.compile_dir(folder.name, quiet=1)
    sys.pycache_prefix = prefix
    if not compiled:
        raise SyntaxError("The package does not compile to bytecode.")
    # Or the first side would pay for reading the libraries from disk, and for listing the fonts.
    libraries = "import jax, matplotlib.pyplot, optax, pydantic, typer, xarray"
    subprocess.run([sys.executable, "-c", libraries], check=True)
    return folder, (today, release)


def _extract(commit: str, root: Path) -> None:
    root.mkdir()
    archive = root / "release.tar"
    command = ["git", "archive", "-o", archive, commit, "diffchain", "experiments/specs"]
    done = subprocess.run(command, cwd=REPOSITORY, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(
            f"The release {commit} is not in the git history of {REPOSITORY}. Use a full clone, "
            f"or run `git fetch --unshallow` in a shallow one.\n{done.stderr}"
        )
    with tarfile.open(archive) as files:
        files.extractall(root, filter="data")


def _cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
