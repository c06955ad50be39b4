"""Every public name, from its layer. The package reads this to load each one when it is used."""

# ruff: noqa: F401
from diffchain._base.checks import PrecisionWarning
from diffchain.circuit import SParameters, s_parameters, sax_junction, sax_straight
from diffchain.compiled import setup
from diffchain.coupling import LatticeSums, lattice_sums
from diffchain.coupling.cell import Cell
from diffchain.coupling.chain import Chain
from diffchain.coupling.substrate.interface import Substrate
from diffchain.design import (
    Design,
    Merit,
    StopReason,
    Variable,
    end_directivity,
    fabrication_errors,
    launch_efficiency,
    long_chain_reflection,
    long_chain_source,
    optimize,
    over_cases,
    quality_factor,
    reflected_power,
    reflection_map,
    returned_power,
    squared_error,
    transmitted_power,
)
from diffchain.fields import (
    beam_coupling,
    collective_modes,
    cross_sections,
    dipole_source,
    end_far_field,
    far_field,
    finite_power,
    from_channels,
    infinite_far_field,
    infinite_power,
    junction_far_field,
    mode_field,
    near_field,
    plane_wave,
    point_source,
    purcell_factor,
    semi_infinite_power,
    to_channels,
)
from diffchain.finite import FiniteResponse, finite_response
from diffchain.infinite import green, green_parts, infinite_response
from diffchain.io import Result, load_material, load_result, load_tmatrix, save_tmatrix
from diffchain.modes import (
    ModeKind,
    Modes,
    bands,
    complex_modes,
    determinant,
    dispersion_branches,
    follow_mode,
    guided_modes,
    mode_matrix,
    one_way_window,
    zak_phase,
)
from diffchain.parallel import load_sweep, sweep
from diffchain.particles import (
    BodyTable,
    DipoleValidity,
    GainWarning,
    Host,
    Material,
    Particle,
    PoleModel,
    Resonance,
    TabulatedParticle,
    TensorParticle,
    TMatrix,
    dipole_validity,
    truncation_error,
)
from diffchain.resonance import bound_state, follow_resonance, resonances
from diffchain.semi_infinite import (
    HalfChain,
    PassivityWarning,
    Reflection,
    half_chain,
    junction,
    junction_response,
    open_junction,
    reflection,
    semi_infinite_response,
)
from diffchain.special import polylog
from diffchain.status import SolverError, Status
