"""Whether two functions are the same, although another CPU rounds their constants differently."""

import hashlib
import re
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import ArrayLike, Inexact, Shaped

_FLOAT_CONSTANT = re.compile(r"(?<=constant dense<)[^>]*(?=> : tensor<(?:\d+x)*(?:f\d|complex))")
# Powers of the machine's epsilon: 2e-12 and 4e-10 in float64. A result has been rounded more often.
_CONSTANT_DIGITS, _RESULT_DIGITS = 0.75, 0.6


class Program(NamedTuple):
    """A fingerprint of a traced function, which includes every number that is closed over.

    Attributes:
        exact: A digest of the code and all its constants.
        outline: The same without the floating-point constants, which XLA may have computed.
        constants: Those constants.
    """

    exact: str
    outline: str
    constants: list[Inexact[np.ndarray, "..."]]

    def packed(self) -> bytes:
        return b"".join(constant.tobytes() for constant in self.constants)

    def has_constants(self, packed: bytes) -> bool:
        """Whether the program's constants equal the `packed` ones, to rounding."""
        if len(packed) != sum(constant.nbytes for constant in self.constants):
            return False
        offset = 0
        for constant in self.constants:
            other = np.frombuffer(packed, constant.dtype, constant.size, offset)
            if not _close(constant.ravel(), other, _CONSTANT_DIGITS):
                return False
            offset += constant.nbytes
        return True


def read_program(traced: jax.stages.Traced) -> Program:
    text = traced.lower(lowering_platforms=("cpu",)).as_text()
    exact = hashlib.sha256(text.encode())
    outline = hashlib.sha256(_FLOAT_CONSTANT.sub("", text).encode())
    constants = []
    for constant in _constants(traced.jaxpr):
        is_key = jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(constant) if is_key else constant)
        exact.update(array.tobytes())
        if array.dtype.kind in "fc":
            constants.append(array)
        else:
            outline.update(array.tobytes())
    return Program(exact.hexdigest(), outline.hexdigest(), constants)


def same_result(
    name: str, stored: Shaped[np.ndarray, "..."], computed: Shaped[np.ndarray, "..."]
) -> bool:
    """Whether some points of the variable `name` agree to rounding."""
    if stored.dtype.kind not in "fc":
        return np.array_equal(stored, computed)
    # A solver's estimate of its error is itself rounding, so it counts on the scale of 1.
    return _close(stored, computed, _RESULT_DIGITS, float(name.split(".")[-1] == "error"))


def _close(
    one: Inexact[np.ndarray, "..."],
    other: Inexact[np.ndarray, "..."],
    digits: float,
    floor: float = 0,
) -> bool:
    if one.tobytes() == other.tobytes():
        return True
    share = float(np.finfo(one.dtype).eps) ** digits
    # An entry near a zero crossing carries the rounding of its larger neighbours.
    sizes = np.abs(one[np.isfinite(one)])
    typical = max(float(np.median(sizes)) if sizes.size else 0, floor)
    return np.allclose(other, one, rtol=share, atol=share * typical, equal_nan=True)


def _constants(node: object) -> Iterator[ArrayLike]:
    """The constants of a jaxpr at every depth. Newer JAX leaves large ones out of the program."""
    if isinstance(node, Literal):
        yield node.val
    elif isinstance(node, ClosedJaxpr | Jaxpr):
        yield from getattr(node, "consts", ())
        yield from _constants(node.outvars)
        for equation in node.eqns:
            yield from _constants([*equation.invars, *equation.params.values()])
    elif isinstance(node, list | tuple):
        for item in node:
            yield from _constants(item)
