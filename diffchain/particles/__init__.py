"""Polarizabilities, and the materials that they come from."""

from diffchain.particles.arguments import GainWarning
from diffchain.particles.body_table import BodyTable
from diffchain.particles.host import Host
from diffchain.particles.material import Material
from diffchain.particles.particle import Particle
from diffchain.particles.pole_model import PoleModel
from diffchain.particles.resonators import Resonance
from diffchain.particles.tabulated import TabulatedParticle
from diffchain.particles.tensor import TensorParticle
from diffchain.particles.tmatrix import TMatrix, truncation_error
from diffchain.particles.validity import DipoleValidity, dipole_validity

__all__ = [
    "BodyTable",
    "DipoleValidity",
    "GainWarning",
    "Host",
    "Material",
    "Particle",
    "PoleModel",
    "Resonance",
    "TMatrix",
    "TabulatedParticle",
    "TensorParticle",
    "dipole_validity",
    "truncation_error",
]
