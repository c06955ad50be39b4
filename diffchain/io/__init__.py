"""Files that users bring and keep. Importing this package loads no file library."""

from diffchain.io.material import load_material
from diffchain.io.results import Result, load_result
from diffchain.io.tmatrix import load_tmatrix

__all__ = ["Result", "load_material", "load_result", "load_tmatrix"]
