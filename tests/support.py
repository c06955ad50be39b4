"""Known answers and checks that several test modules share."""

import json
from pathlib import Path

import jax
import numpy as np

REFERENCE = json.loads((Path(__file__).parent / "reference-values.json").read_text())


def as_complex(entry):
    """Nested lists of the reference file's complex strings, as an array."""
    return np.vectorize(complex)(np.array(entry, dtype=object))


def central_difference(function, point, step):
    """The fourth-order derivative of `function` at a real scalar."""
    far, near = (np.asarray(function(point + s)) - function(point - s) for s in (2 * step, step))
    return (8 * near - far) / (12 * step)


def assert_lowers_for_cuda(function, *arguments):
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
    assert "lapack" not in text
