"""Variables, objectives and the optax loop."""

from diffchain.design.loop import optimize
from diffchain.design.merit import Merit
from diffchain.design.outcome import Design, StopReason
from diffchain.design.variables import Variable

__all__ = ["Design", "Merit", "StopReason", "Variable", "optimize"]
