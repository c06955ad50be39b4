import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support import figure_faults
from typer.testing import CliRunner

from diffchain.cli.commands import app
from diffchain.jobs.output import Output
from diffchain.jobs.process import runtime


@pytest.fixture
def specs():
    return Path(__file__).parents[2] / "experiments" / "specs"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def drawn(monkeypatch):
    """The figures that the commands write, by name. Each one's legends and fonts are checked."""
    figures, write = {}, Output.plot

    def plot(self, name, figure):
        write(self, name, figure)
        assert not figure_faults(figure), name
        figures[name] = figure

    monkeypatch.setattr(Output, "plot", plot)
    return figures


@pytest.fixture
def run(tmp_path, out, monkeypatch, drawn):
    """Run a command in this process, on a spec's path or text, and check its exit code."""
    monkeypatch.setattr(runtime, "start_jax", lambda brief: None)

    def invoke(command, spec, *options, code=0):
        if isinstance(spec, str):
            (tmp_path / "given.toml").write_text(spec, encoding="utf-8")
            spec = tmp_path / "given.toml"
        arguments = [command, *([str(spec)] if spec else []), "--out", str(out), *options]
        result = CliRunner().invoke(app, arguments, catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    return invoke


@pytest.fixture
def launch(tmp_path):
    """Start `diffchain` as a user would, with an empty cache folder of its own."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    kept |= {"DIFFCHAIN_CACHE_DIR": str(tmp_path / "cache"), "PYTHONIOENCODING": "utf-8"}
    started = []

    def start(*arguments, **variables):
        command = [sys.executable, "-m", "diffchain", *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
        started.append(subprocess.Popen(command, cwd=tmp_path, env=kept | variables, **pipes))
        return started[-1]

    # A test run in the background ignores Ctrl-C, and its children would inherit that.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield start
    signal.signal(signal.SIGINT, before)
    for process in started:
        process.kill()
        process.communicate()
