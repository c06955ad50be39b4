"""The far field of a junction."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

from diffchain._base.jit import jit_static
from diffchain._base.types import RealArray, RealList, RealNumber
from diffchain.coupling.block_choice import Polarization
from diffchain.coupling.cell import Single
from diffchain.coupling.chain import Chain
from diffchain.fields.arguments import as_angles, is_physical
from diffchain.fields.light_cone import cone_and_angles, cone_panels, far_field_in_cone
from diffchain.fields.pattern import Angles, FarField, Rows
from diffchain.fields.quadrature import Panels
from diffchain.semi_infinite.discretization import Discretization
from diffchain.semi_infinite.half import HalfChain
from diffchain.semi_infinite.junctions import Filled, OpenJunction, filled
from diffchain.semi_infinite.ports import check_mode, one_mode
from diffchain.semi_infinite.reflected import tolerance_for, verdict
from diffchain.semi_infinite.scattering import on_both_rules
from diffchain.semi_infinite.surroundings import Surroundings
from diffchain.semi_infinite.transform import bulk_transform, rows_of, whole_transform
from diffchain.status import Status, first_failure


def junction_far_field(
    left: Chain | HalfChain | OpenJunction,
    right: Chain | HalfChain | None = None,
    middle: Single | None = None,
    *,
    polar: RealArray,
    azimuth: RealArray = 0.0,
    port: int = 0,
    mode: int = 0,
    gaps: RealList | None = None,
    polarization: Polarization | None = None,
    m: int | None = None,
    tolerance: RealNumber | None = None,
) -> FarField:
    """The pattern that a junction radiates when one mode brings it unit power.

    Its `radiated` is integrated over all directions, and so checks the shares of `junction`. Phases
    are referred to the left chain's last particle. Along either chain the field is zero.

    Args:
        left: The chain that runs to −z, its `half_chain`, or an `open_junction`.
        right: The chain that runs to +z, or its `half_chain`.
        middle: Particles with fields [K], on the axis between them.
        polar: The angles θ from +z, in radians.
        azimuth: The angles φ from +x. Broadcasts with `polar`.
        port: The side that the mode comes from: 0 for the left, 1 for the right.
        mode: Its slot in that port's `incident` modes.
        gaps: [K + 1] distances from the left chain to the right, as for `junction`.
        polarization: "x", the default, "y" or "z", as for `mode_matrix`.
        m: The azimuthal order, in place of `polarization`.
        tolerance: The largest error estimate to accept; 1e-8 by default, or 1e-7 on a substrate.

    Returns:
        A `FarField`. Its `.radiated` is a share of the incident power.

    Example:
        >>> chain = dc.Chain(dc.Particle.sphere(0.84, 3.48), kd=1.8)
        >>> other = dc.Chain(dc.Particle.sphere(0.8, 3.48), kd=1.8)
        >>> print(f"{dc.junction_far_field(chain, other, polar=jnp.pi / 2).radiated:.4f}")
        0.0588
    """
    joined = filled(left, right, middle, gaps, polarization, m)
    scene = joined.opened.scene
    check_mode(scene, port, mode)
    chains = [side.half.chain for side in scene.sides]
    tolerance = tolerance_for("junction_far_field", tolerance, scene.sides[1].half)
    cone = cone_panels(joined.opened.block, len(scene.positions), *chains)
    return _far_field(joined, cone, *as_angles(polar, azimuth), tolerance, port, mode)


@jit_static("port", "mode")
def _far_field(
    joined: Filled,
    cone: Panels,
    polar: Angles,
    azimuth: Angles,
    tolerance: Float[Array, ""],
    port: int,
    mode: int,
) -> FarField:
    scene, (around, exists) = joined.opened.scene, one_mode(joined, port, mode)
    kd, dark = scene.sides[1].half.bloch.kd, jnp.abs(jnp.cos(polar)) == 1
    beta_d = cone_and_angles(scene.sides[1].half.chain, cone, jnp.where(dark, 1, polar), azimuth)

    def transform(rules: Sequence[Discretization], around: Surroundings) -> Array:
        dipoles, sides, *_ = joined.solve(rules, around)
        bulks = [bulk_transform(solved, beta_d * solved.side.period) for solved in sides]
        return whole_transform(scene, dipoles, bulks, beta_d)[..., 0]

    value, spread = on_both_rules(scene, transform, around)
    # A good junction radiates next to nothing, so errors are judged by the incident wave.
    error = spread.max() + sum(side.half.error for side in scene.sides)
    valid = joined.valid & is_physical(kd, polar, azimuth)
    status = verdict(scene, valid, error, tolerance, needs_mode=True)
    status = first_failure((status == Status.OK, status), (exists, Status.NO_GUIDED_MODE))
    rows = Rows(joined.opened.block, rows_of(scene, kd), surface=scene.medium.surface)
    value *= math.sqrt(2)  # A mode of unit amplitude carries the power 1/2.
    return far_field_in_cone(cone, value, polar, azimuth, dark, status, error, tolerance, rows, 1.0)
