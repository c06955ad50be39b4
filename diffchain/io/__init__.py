"""Material, T-matrix and result files. Importing this loads no file library."""

from diffchain.io.material import load_material
from diffchain.io.results import Result, load_result
from diffchain.io.tmatrix import load_tmatrix
from diffchain.io.tmatrix_writer import save_tmatrix

__all__ = ["Result", "load_material", "load_result", "load_tmatrix", "save_tmatrix"]
