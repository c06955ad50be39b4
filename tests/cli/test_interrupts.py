"""Ctrl-C where Python would lose it, or print a traceback."""

import signal
import subprocess
import sys

import pytest

from diffchain._base import interrupt as _interrupt

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="SIGINT cannot be sent there.")


@pytest.mark.parametrize(
    "module",
    ["numpy", *(pytest.param(name, marks=pytest.mark.slow) for name in ("typer", "pydantic"))],
)
def test_during_the_imports(launch, out, module):
    process = launch("demo", "--out", out, PYTHONPROFILEIMPORTTIME="1")
    next(line for line in process.stderr if line.split("|")[-1].strip() == module)
    process.send_signal(signal.SIGINT)
    shown = process.stderr.read()
    assert process.wait() == 130 and "Interrupted.\n" in shown and "Traceback" not in shown
    assert not out.exists()


@pytest.mark.parametrize(
    "mishap",
    [
        "gc.callbacks.append(lambda *_: (gc.callbacks.clear(), press())); gc.collect()",
        "try: press()\n    except KeyboardInterrupt: raise ImportError('initialization failed')",
    ],
    ids=["dropped", "disguised"],
)
def test_inside_a_job(mishap):
    code = f"""
import gc, runpy, signal, time
signal.signal(signal.SIGINT, signal.default_int_handler)
module = runpy.run_path({_interrupt.__file__!r})
module["take_over"]()
press = lambda: signal.raise_signal(signal.SIGINT)
def job():
    {mishap}
    for _ in range(3000): time.sleep(0.01)
    print("finished")
try:
    with module["unwinding"](): job()
except KeyboardInterrupt:
    print("stopped")
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (result.stdout, result.stderr) == ("stopped\n", "")
