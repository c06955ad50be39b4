"""Readers of material, T-matrix and result files. Importing them loads no file library."""

from diffchain.io.material import load_material
from diffchain.io.results import Result, load_result
from diffchain.io.tmatrix import load_tmatrix

__all__ = ["Result", "load_material", "load_result", "load_tmatrix"]
