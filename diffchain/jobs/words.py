"""Findings in words, for a summary and for a plot."""

import math

from diffchain._base.aliases import JsonObject


def direction_in_words(peak: JsonObject, polar: str, azimuth: str) -> str:
    """Fill the two templates with the peak's angles. On the axis the azimuth is left out.

    The polar angle is given to a tenth of the beam's width or better.
    """
    decimals = max(1, math.ceil(1 - math.log10(peak["width_degrees"])))
    angle = f"{peak['polar_degrees']:.{decimals}f}".rstrip("0").rstrip(".")
    around = azimuth.format(f"{round(peak['azimuth_degrees'], 1) + 0:g}")
    return polar.format(angle) + around * (angle not in ("0", "180"))


def quality_in_words(resonance: JsonObject) -> str:
    """A fitted Q, to three digits."""
    rounded = float(f"{resonance['quality_factor']:.3g}")
    return f"{rounded:,.12g}"
