"""Sources, near and far fields, and power."""

from diffchain.fields.beam import beam_coupling
from diffchain.fields.bloch import mode_field
from diffchain.fields.collective import collective_modes
from diffchain.fields.emitter import purcell_factor
from diffchain.fields.end import end_far_field, semi_infinite_power
from diffchain.fields.extinction import cross_sections
from diffchain.fields.far import far_field
from diffchain.fields.infinite import infinite_far_field, infinite_power
from diffchain.fields.junction import junction_far_field
from diffchain.fields.near import near_field
from diffchain.fields.power import finite_power
from diffchain.fields.sources import (
    dipole_source,
    from_channels,
    plane_wave,
    point_source,
    to_channels,
)

__all__ = [
    "beam_coupling",
    "collective_modes",
    "cross_sections",
    "purcell_factor",
    "dipole_source",
    "end_far_field",
    "far_field",
    "finite_power",
    "from_channels",
    "infinite_far_field",
    "infinite_power",
    "junction_far_field",
    "mode_field",
    "near_field",
    "plane_wave",
    "point_source",
    "semi_infinite_power",
    "to_channels",
]
