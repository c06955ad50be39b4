"""The kinds of particle that a spec can name. Each is one subclass of `Shape`."""

from diffchain.spec.shapes import ideal, solids, tabulated, turned  # noqa: F401
from diffchain.spec.shapes.shape import SHAPES, Shape

__all__ = ["SHAPES", "Shape"]
