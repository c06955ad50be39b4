"""Type aliases that several layers share. Those of public parameters are in `types`."""

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from jaxtyping import Array

JaxOrNumPy: TypeAlias = Array | np.ndarray
"""An array of either library, but not a Python number."""
JsonObject: TypeAlias = dict[str, Any]
"""The content of a JSON file."""

if TYPE_CHECKING:
    from xarray import Dataset as Dataset
else:  # Annotations must resolve at run time, and importing diffchain must not load xarray.
    Dataset = object
