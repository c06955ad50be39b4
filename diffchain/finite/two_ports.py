"""A row of two-ports, joined in a tree: N of them take log₂ N steps.

Waves are row vectors, so a matrix acts from the right and has a row for each wave that comes in.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex

from diffchain.finite.system import inverse_of_one_minus

Matrices = Complex[Array, "ports waves waves"]
Waves = Complex[Array, "ports drives waves"]


class TwoPorts(NamedTuple):
    """The scattering matrices of two-ports, in order along z.

    Attributes:
        forward: The transmission towards +z.
        backward: The transmission towards −z.
        left: The reflection of waves that come from the left.
        right: The reflection of waves that come from the right.
    """

    forward: Matrices
    backward: Matrices
    left: Matrices
    right: Matrices


def join(ports: TwoPorts) -> Callable[[Waves, Waves], tuple[Waves, Waves]]:
    """Join neighbours in pairs, and the pairs likewise, by Redheffer's star product.

    The result takes the waves that each two-port would send to +z and to −z if it stood alone,
    and gives the waves that then arrive at each, from the left and from the right.
    """
    count = len(ports.forward)
    if count == 1:
        return lambda rightward, leftward: (jnp.zeros_like(rightward), jnp.zeros_like(leftward))
    first, second = (TwoPorts(*each) for each in zip(*map(_pairs, ports), strict=True))
    echoes = inverse_of_one_minus(second.left @ first.right, None)

    def between(rightward: Waves, leftward: Waves) -> tuple[Waves, Waves]:
        """The waves between the two of a pair, when these are sent into the gap."""
        rightward = (rightward + leftward @ first.right) @ echoes
        return rightward, leftward + rightward @ second.left

    nothing = jnp.zeros_like(echoes)
    rightward, leftward = between(
        jnp.hstack([first.forward, nothing]), jnp.hstack([nothing, second.backward])
    )
    forward, right = jnp.hsplit(rightward @ second.forward, 2)
    left, backward = jnp.hsplit(leftward @ first.backward, 2)
    at_pairs = join(TwoPorts(forward, backward, first.left + left, second.right + right))

    def arriving(rightward: Waves, leftward: Waves) -> tuple[Waves, Waves]:
        (into_second, out_right), (out_left, into_first) = _pairs(rightward), _pairs(leftward)
        rightward, leftward = between(into_second, into_first)
        from_left, from_right = at_pairs(
            out_right + rightward @ second.forward, out_left + leftward @ first.backward
        )
        rightward, leftward = between(
            into_second + from_left @ first.forward, into_first + from_right @ second.backward
        )
        return _unpaired(from_left, rightward)[:count], _unpaired(leftward, from_right)[:count]

    return arriving


def _pairs(values: Waves) -> tuple[Waves, Waves]:
    """The first and the second of each pair. An odd row ends in a two-port that absorbs all."""
    padded = jnp.pad(values, ((0, len(values) % 2), (0, 0), (0, 0)))
    pairs = padded.reshape(-1, 2, *values.shape[1:])
    return pairs[:, 0], pairs[:, 1]


def _unpaired(first: Waves, second: Waves) -> Waves:
    return jnp.stack([first, second], axis=1).reshape(-1, *first.shape[1:])
