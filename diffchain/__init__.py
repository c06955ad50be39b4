"""Differentiable chains of scattering particles: dipoles, spheres and T-matrices.

Importing changes no JAX setting: `setup` turns on float64 and keeps compiled code. Figures are in
`diffchain.plot`, which is imported separately.
"""

# ruff: noqa: F403, F405
import ast
import functools
import importlib.util
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from diffchain._api import *
else:
    # JAX takes a second to import, which `diffchain --help` should not wait for. Nor should a
    # script wait for the layers that it does not use.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'diffchain' has no attribute {name!r}")
        return getattr(importlib.import_module(_homes().get(name, "diffchain._api")), name)

    @functools.cache
    def _homes() -> dict[str, str]:
        """The module from which `_api` imports each name. It is empty if there is no source."""
        source = importlib.util.find_spec("diffchain._api").loader.get_source("diffchain._api")
        imports = (
            line for line in ast.parse(source or "").body if isinstance(line, ast.ImportFrom)
        )
        return {each.name: line.module for line in imports for each in line.names}

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


__version__ = "0.2.0"

__all__ = [
    "BodyTable",
    "Cell",
    "Chain",
    "Design",
    "DipoleValidity",
    "FiniteResponse",
    "GainWarning",
    "HalfChain",
    "Host",
    "LatticeSums",
    "Material",
    "Merit",
    "ModeKind",
    "Modes",
    "Particle",
    "PassivityWarning",
    "PoleModel",
    "PrecisionWarning",
    "Reflection",
    "Resonance",
    "Result",
    "SParameters",
    "SolverError",
    "Status",
    "StopReason",
    "Substrate",
    "TMatrix",
    "TabulatedParticle",
    "TensorParticle",
    "Variable",
    "bands",
    "bound_state",
    "complex_modes",
    "collective_modes",
    "cross_sections",
    "purcell_factor",
    "beam_coupling",
    "determinant",
    "dipole_source",
    "dipole_validity",
    "dispersion_branches",
    "end_directivity",
    "end_far_field",
    "fabrication_errors",
    "far_field",
    "finite_power",
    "finite_response",
    "follow_mode",
    "follow_resonance",
    "from_channels",
    "green",
    "green_parts",
    "guided_modes",
    "half_chain",
    "infinite_far_field",
    "infinite_power",
    "infinite_response",
    "junction",
    "junction_far_field",
    "junction_response",
    "lattice_sums",
    "launch_efficiency",
    "load_material",
    "load_result",
    "load_sweep",
    "load_tmatrix",
    "long_chain_reflection",
    "long_chain_source",
    "mode_field",
    "mode_matrix",
    "near_field",
    "one_way_window",
    "open_junction",
    "optimize",
    "over_cases",
    "plane_wave",
    "point_source",
    "polylog",
    "quality_factor",
    "reflected_power",
    "reflection",
    "reflection_map",
    "resonances",
    "returned_power",
    "s_parameters",
    "save_tmatrix",
    "sax_junction",
    "sax_straight",
    "semi_infinite_power",
    "semi_infinite_response",
    "setup",
    "squared_error",
    "sweep",
    "to_channels",
    "transmitted_power",
    "truncation_error",
    "zak_phase",
]
