"""Semi-infinite chains: an end's reflection and response, and junctions."""

from diffchain.semi_infinite.half import HalfChain, half_chain
from diffchain.semi_infinite.junctions import open_junction
from diffchain.semi_infinite.passivity import PassivityWarning
from diffchain.semi_infinite.ports import junction, junction_response
from diffchain.semi_infinite.reflected import Reflection, reflection
from diffchain.semi_infinite.response import semi_infinite_response

__all__ = [
    "HalfChain",
    "PassivityWarning",
    "Reflection",
    "half_chain",
    "junction",
    "junction_response",
    "open_junction",
    "reflection",
    "semi_infinite_response",
]
