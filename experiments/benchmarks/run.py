"""Run the benchmarks on JAX's default device, in float64, and print a Markdown table."""

import argparse
import importlib
import os
import platform
import sys
import traceback
from pathlib import Path

# Some benchmarks start a second process, which needs its share of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import jax
from harness import Row, skipped
from peers import Unavailable

NAMES = sorted(
    {path.stem for path in Path(__file__).parent.glob("*.py")} - {"harness", "peers", "run"}
)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(NAMES)} (default: all)")
    names = parser.parse_args().names or NAMES
    if unknown := sorted(set(names) - set(NAMES)):
        parser.error(f"no benchmark named {', '.join(unknown)}; choose from {', '.join(NAMES)}")

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    print(
        f"Device: {jax.devices()[0].device_kind}; {os.cpu_count()} CPU cores "
        f"({platform.machine()}); Python {platform.python_version()}; JAX {jax.__version__}\n"
    )
    print(Row.HEADER, flush=True)
    verdicts = []
    for name in names:
        for row in _rows(name):
            print(row, flush=True)
            verdicts.append(row.verdict)
    counts = (f"{verdicts.count(verdict)} {verdict.lower()}" for verdict in dict.fromkeys(verdicts))
    print("\n" + ", ".join(counts))
    return int("MISSED" in verdicts or "FAILED" in verdicts)


def _rows(name: str):
    """A benchmark's rows. One that breaks gets a row that says so, and the others still run."""
    try:
        yield from importlib.import_module(name).rows()
    except Unavailable as reason:
        yield skipped(f"The rest of `{name}`", reason)
    except Exception as error:
        traceback.print_exc()
        yield Row(f"The rest of `{name}`", "", "", "FAILED", detail=type(error).__name__)


if __name__ == "__main__":
    sys.exit(main())
