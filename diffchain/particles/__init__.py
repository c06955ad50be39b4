"""Polarizabilities."""

from diffchain.particles.arguments import GainWarning
from diffchain.particles.particle import RADIATION_DAMPING, Particle
from diffchain.particles.tensor import TensorParticle

__all__ = ["RADIATION_DAMPING", "GainWarning", "Particle", "TensorParticle"]
