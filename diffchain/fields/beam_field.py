"""A Gaussian beam's field along many periods, for checks and pictures. This is eager NumPy code."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from diffchain._base.jit import jit
from diffchain.coupling.block import Block
from diffchain.coupling.geometry import Positions
from diffchain.fields.gaussian import GaussianBeam
from diffchain.fields.quadrature import Panels, band_limited_rule, nodes


def beam_terms(
    beam: GaussianBeam, block: Block, across: Positions, z: Float[np.ndarray, " z"]
) -> tuple[Complex[np.ndarray, "rings z"], Complex[np.ndarray, "rings rows n"]]:
    """The weight of each ring at each z, and its field at the places `across`, which have z = 0.

    The sum of their products is the beam's field. Rings are dear, so the weights interpolate them.
    """
    from scipy.interpolate import BarycentricInterpolator

    weights, fields = [], []
    for panel in filter(np.all, np.asarray(_lit_panels(beam))):
        beta_d, rings = _rings(beam, block, panel, across)
        x, steps = band_limited_rule(math.ceil(np.ptp(beta_d) * abs(z).max()) + 16, z.dtype)
        angle = panel[0] + panel[1] * (2 * np.asarray(x) / math.pi - 1)
        between = BarycentricInterpolator(nodes(panel[None])[0], np.eye(len(beta_d)))(angle)
        phases = np.exp(1j * np.outer(beam.kd * beam.cone(angle)[0], z))
        weights.append(2 * panel[1] / math.pi * np.asarray(steps) * between.T @ phases)
        fields.append(rings)
    return np.concatenate(weights), np.concatenate(fields)


@jit
def _lit_panels(beam: GaussianBeam) -> Panels:
    """The panels that hold plane waves, and zeros for the others."""
    panels = beam.panels(jnp.zeros(2), 2)
    return panels * beam.lights(panels)[:, None]


@jit
def _rings(
    beam: GaussianBeam, block: Block, panel: Float[Array, " 2"], places: Positions
) -> tuple[Float[Array, " rings"], Complex[Array, "rings places n"]]:
    return beam.rings(block, nodes(panel[None])[0], places)
