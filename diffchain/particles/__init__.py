"""Polarizabilities."""

from diffchain.particles.particle import RADIATION_DAMPING, Particle
from diffchain.particles.tensor import TensorParticle

__all__ = ["RADIATION_DAMPING", "Particle", "TensorParticle"]
