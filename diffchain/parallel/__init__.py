"""Parameter sweeps over many devices and hosts."""

from diffchain.parallel.store import load_sweep
from diffchain.parallel.sweeps import sweep

__all__ = ["load_sweep", "sweep"]
