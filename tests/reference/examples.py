"""Run the docstrings' examples in this folder, with every annotation of the package enforced.

Any arguments pick the names that hold one of them. This is a program of its own because the hook
must be in place before the package is imported.
"""

import doctest
import importlib
import os
import shutil
import sys
from pathlib import Path

import h5py
import jax
import numpy as np
from jaxtyping import install_import_hook

TESTS = Path(__file__).parents[1]


def write_files(dc):
    """The files that the examples read."""
    shutil.copytree(TESTS / "io" / "result-format-1", "results/design")
    wavelengths = np.arange(1500.0, 1601.0, 10.0)
    waves = [(n, m, kind) for n in range(1, 5) for m in range(-n, n + 1) for kind in (0, 1)]
    degree, order, kind = np.transpose(waves)
    with h5py.File("sphere.tmat.h5", "w") as file:
        file["tmatrix"] = dc.Host().sphere(200, wavelengths, 3.48, lmax=4).matrix
        file["vacuum_wavelength"] = wavelengths
        file["vacuum_wavelength"].attrs["unit"] = "nm"
        file["embedding/relative_permittivity"] = 1.0
        file["modes/l"], file["modes/m"] = degree, order
        file["modes/polarization"] = np.array([b"electric", b"magnetic"])[kind]


def examples(wanted):
    from reference import public

    import diffchain as dc

    write_files(dc)
    for path, thing in (dict(public.exported()) | public.callables()).items():
        if not wanted or any(part in path for part in wanted):
            names = {"jax": jax, "jnp": jax.numpy, "dc": dc}
            yield doctest.DocTestParser().get_doctest(thing.__doc__, names, path, None, None)


def enforce_annotations():
    # The hook would import this itself, too late for the package's first function.
    importlib.import_module("reference.shapes")
    install_import_hook("diffchain", "reference.shapes.typechecker")


def main(wanted):
    jax.config.update("jax_enable_x64", True)
    os.environ["DIFFCHAIN_CACHE_DIR"] = "cache"
    enforce_annotations()
    runner = doctest.DocTestRunner(verbose=False)
    for example in examples(wanted):
        runner.run(example)
        # After the example of `setup`, a kept program would pass by the annotations.
        importlib.import_module("diffchain._base.jit").keeper = None
    print(f"{runner.failures} of {runner.tries} statements failed.")
    return runner.failures > 0 or runner.tries == 0


if __name__ == "__main__":
    sys.path[0] = str(TESTS)
    sys.exit(main(sys.argv[1:]))
