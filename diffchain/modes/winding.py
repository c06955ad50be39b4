"""The number of poles on the principal sheet, by the argument principle.

The path runs up one face of the branch cut, once around the cylinder of βd, and down the other
face. With its mirror image it bounds the strip |Im βd| < height, and never meets the real axis.
"""

import math
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from diffchain.special.elementary import log, reciprocal, square_size

Angles = TypeVar("Angles", Array, np.ndarray)

# Beyond this depth of log|βd − kd| the determinant is a polynomial in the logarithm.
TAIL = 48.0
# The depth doubles so often. A polynomial's phase needs only one sample for each doubling.
_OCTAVES = {64: 40, 32: 12}
# Samples on a face of the cut and along the top. `enclosed_zeros` says where more are needed.
_FACE_POINTS = 72
_TOP_POINTS = 24


class Samples(NamedTuple):
    """A number with the phase of the determinant, and its logarithmic derivative, at `points`."""

    points: Complex[Array, "sides ..."]
    value: Complex[Array, "sides ..."]
    rate: Complex[Array, "sides ..."]


class Boundary(NamedTuple):
    """The segments of the two halves of each side's path. The first begins at the branch point.

    The others are in no order, and the spare ones after the `used` have no length.
    """

    start: Samples
    end: Samples
    used: Int[Array, "sides 2"]

    @classmethod
    def through(cls, samples: Samples, spare: int) -> Self:
        """The path through consecutive samples."""
        count = samples.points.shape[-1] - 1

        def ends(first: int) -> Samples:
            index = np.pad(first + np.arange(count), (0, spare))
            return Samples(*(field[..., index] for field in samples))

        return cls(ends(0), ends(1), jnp.full(samples.points.shape[:-1], count))

    def split(
        self, segments: Int[Array, "sides 2 k"], wanted: Bool[Array, "sides 2 k"], inner: Samples
    ) -> Self:
        """Cut the `wanted` segments of the path at these samples, while spare segments last."""
        index = jnp.arange(self.start.points.shape[-1])[None, None, :, None]
        slots = self.used[..., None] + jnp.cumsum(wanted, axis=-1) - 1
        wanted &= slots < index.size

        def put(old: Samples, at: Int[Array, "sides 2 k"], new: Samples) -> Samples:
            hit = wanted[:, :, None] & (at[:, :, None] == index)
            each = (jnp.where(hit, field[:, :, None], 0).sum(-1) for field in new)
            return Samples(*(jnp.where(hit.any(-1), a, b) for a, b in zip(each, old, strict=True)))

        far = Samples(*(jnp.take_along_axis(field, segments, axis=-1) for field in self.end))
        end = put(put(self.end, segments, inner), slots, far)
        return type(self)(put(self.start, slots, inner), end, self.used + wanted.sum(-1))


def deepest(dtype: np.dtype) -> float:
    """The −log|βd − kd| at which the path closes around the branch point."""
    return TAIL * 2.0 ** _OCTAVES[jnp.finfo(dtype).bits]


def boundary_points(height: Float[Array, ""], density: int = 1) -> Complex[Array, "2 n"]:
    """The path as log(βd − kd): its right half and its left half, both from the branch point."""
    tail = -TAIL * 2.0 ** np.arange(_OCTAVES[jnp.finfo(height.dtype).bits], 0, -1)
    share = np.linspace(1, 0, density * _FACE_POINTS)
    face = log(height) - (log(height) + TAIL) * (0.2 * share + 0.8 * share**4)
    top = log(height - 1j * np.linspace(0, math.pi, density * _TOP_POINTS)[1:])
    right = jnp.concatenate([tail, face, top], dtype=jnp.result_type(height, 1j))
    return jnp.stack([right + 0.5j * math.pi, right.conj() - 1.5j * math.pi])


def enclosed_zeros(
    boundary: Boundary,
    zeros: Complex[Array, "images room"],
    known: Bool[Array, "sides images room"],
) -> tuple[Int[Array, " sides"], Bool[Array, ""], Float[Array, "sides 2 n"]]:
    """Count the zeros: each side's share, whether the count is sure, each segment's roughness.

    Known zeros near a segment, on this sheet or the next, are divided out and their phase is added
    exactly. An unknown one shows as a jump in the logarithmic derivative. A segment whose roughness
    is below 1 resolves the phase.
    """
    start, end = boundary.start.points, boundary.end.points
    length = end - start

    def divided_out(index: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        slot, image = jax.lax.div(index, len(zeros)), jax.lax.rem(index, len(zeros))
        zero, is_known = zeros[image, slot], known[:, image, slot, None, None]
        near = is_known & (square_size((start + end) / 2 - zero) < 1.5 * square_size(length))
        to_start, to_end = (jnp.where(near, point - zero, 1) for point in (start, end))
        return (
            state[0] + jnp.angle(to_end * to_start.conj()),
            state[1] - near * reciprocal(to_start),
            state[2] - near * reciprocal(to_end),
        )

    # Most slots are empty, and the used ones come first.
    count = len(zeros) * known.any(axis=(0, 1)).sum()
    rates = boundary.start.rate, boundary.end.rate
    exact, rate_start, rate_end = jax.lax.fori_loop(
        0, count, divided_out, (jnp.zeros_like(rates[0].real), *rates)
    )
    expected = exact + (length * (rate_start + rate_end) / 2).imag

    phase = jnp.angle(boundary.start.value)
    surprise = wrap(jnp.angle(boundary.end.value) - phase - expected)
    halves = (expected + surprise).sum(axis=-1)
    closing = wrap(phase[:, 0, 0] - phase[:, 1, 0])
    turns = (halves[:, 1] - halves[:, 0] - closing) / math.tau
    roughness = jnp.maximum(jnp.abs(length * (rate_end - rate_start)) / 3, jnp.abs(surprise))
    resolved = (roughness < 1).all() & (jnp.abs(closing) < 1).all()
    return jnp.round(turns).astype(int), resolved, roughness


def wrap(angle: Angles) -> Angles:
    """Reduce a real or complex angle, so that its real part lies in [−π, π]."""
    return angle - math.tau * (angle.real / math.tau).round()
