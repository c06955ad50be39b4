"""Each release's calls give the same fields, shapes, kinds of number, slots and values.

This shows that nothing has changed. That the values are right is for the other tests to show.
"""

import re
from functools import cache

import numpy as np
import pytest
from release import calls

QUICK = {
    "formulas": {"lattice_sums", "plane_wave", "point_source", "to_channels"},
    "x-lossless": {"determinant", "guided_modes", "finite_response"},
}
# These differ from another group only in a sign or a dtype.
SIMILAR = {"y-lossless", "y-lossy", "z-lossless", "x-lossy", "tensor-lossless"}
# These take minutes to compile.
LONG = {"multipoles", "blocks", "poles", "spectra"}
# These depend on the method, so only their presence and shape are held.
ESTIMATES = {"error", "residual", "message", "solver"}
# A fit on a long chain is as good as its own estimate, and the chain's length is its own choice.
FITS = {"long_chain_reflection": 1e-5, "long_chain_source": 1e-5}
# An eigenvector has no phase of its own.
WITHOUT_PHASE = {"resonances", "follow_resonance", "bound_state", "collective_modes"}
# These releases called a lossy mode's power absorbed. The rest of the budget still holds their sum.
CORRECTED = re.compile(r"(semi_)?infinite_power.*\.(guided|absorbed)$")


@cache
def stored(group):
    """The (path, array) of every release."""
    found = []
    for record in calls.records(f"{group}.npz"):
        with np.load(record) as file:
            found += file.items()
    return found


@cache
def calls_of(group):
    return calls.GROUPS[group]()


def function_of(path):
    return path.split(".")[0].split()[0]


def cases():
    for group in calls.GROUPS:
        marks = [pytest.mark.slow] + [pytest.mark.exhaustive] * (group in SIMILAR | LONG)
        for function in dict.fromkeys(function_of(path) for path, _ in stored(group)):
            quick = function in QUICK.get(group, ())
            yield pytest.param(group, function, marks=[] if quick else marks)


@pytest.mark.parametrize(("group", "function"), list(cases()))
def test_a_released_call_gives_the_same_result(group, function):
    current = {}
    for name, call in calls_of(group).items():
        if function_of(name) == function:
            current |= calls.leaves(call(), name)
    for path, released in stored(group):
        if function_of(path) != function:
            continue
        assert path in current
        value, field = current[path], path.rsplit(".")[-1]
        assert value.dtype.kind == released.dtype.kind, path
        if function in FITS and field != "power":
            assert value.ndim == released.ndim, path
            continue
        assert value.shape == released.shape, path
        if field in ESTIMATES or (group.endswith("lossy") and CORRECTED.match(path)):
            continue
        if field == "vector" and function in WITHOUT_PHASE:
            value, released = np.abs(value), np.abs(released)
        if released.dtype.kind == "c" and np.isinf(released).any():
            # NumPy wants an infinite number's finite part equal to the last digit.
            value, released = (np.stack([array.real, array.imag]) for array in (value, released))
        if released.dtype.kind in "fc":
            np.testing.assert_allclose(
                value, released, 1e-7, FITS.get(function, 1e-10), err_msg=path
            )
        else:
            np.testing.assert_array_equal(value, released, err_msg=path)
