"""The surface of a body of revolution, by which overlap is judged and the body is drawn."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from diffchain._base.aliases import JaxOrNumPy
from diffchain._base.checks import array_module

AXES = {"x": (1.0, 0.0, 0.0), "z": (0.0, 0.0, 1.0)}


class Outline(NamedTuple):
    """A truncated cone or a spheroid about its centre.

    Attributes:
        lengths: The radius at the top, the radius at the bottom, and half the height.
        axis: The unit vector towards the top.
        rounded: 1 for a spheroid, and 0 for a body with edges.
    """

    lengths: Float[JaxOrNumPy, "... 3"]
    axis: Float[JaxOrNumPy, "... 3"]
    rounded: Float[JaxOrNumPy, "..."]

    @classmethod
    def of(
        cls,
        top: Float[JaxOrNumPy, "..."],
        bottom: Float[JaxOrNumPy, "..."],
        half_height: Float[JaxOrNumPy, "..."],
        *,
        axis: str = "z",
        rounded: bool = True,
    ) -> "Outline":
        """The outlines with these lengths, which all have one shape and one precision."""
        xp = array_module((top, bottom, half_height))
        lengths = xp.stack([top, bottom, half_height], axis=-1)
        along = xp.broadcast_to(np.array(AXES[axis], lengths.dtype), lengths.shape)
        return cls(lengths, along, xp.full(lengths.shape[:-1], rounded, lengths.dtype))

    def farthest(self, direction: Float[np.ndarray, " 3"]) -> Float[JaxOrNumPy, "... 3"]:
        """A point of the surface that lies furthest in the direction of this unit vector."""
        xp = array_module(self)
        lengths, axis, rounded = map(xp.asarray, self)
        top, bottom, half = (lengths[..., i, None] for i in range(3))
        direction = xp.broadcast_to(direction.astype(axis.dtype), axis.shape)
        along = (axis * direction).sum(-1, keepdims=True)
        across = direction - along * axis
        sine = xp.sqrt((across**2).sum(-1, keepdims=True))
        outward = across / xp.where(sine > 1e-6, sine, 1)
        upper = top * sine + half * along >= bottom * sine - half * along
        edge = xp.where(upper, top * outward + half * axis, bottom * outward - half * axis)
        smooth = (top**2 * across + half**2 * along * axis) / xp.hypot(top * sine, half * along)
        return xp.where(rounded[..., None] > 0, smooth, edge)
