"""The semi-infinite chain: reflection at its end, and its response."""

from diffchain.semi_infinite.half import HalfChain, half_chain
from diffchain.semi_infinite.reflected import Reflection, reflection
from diffchain.semi_infinite.response import semi_infinite_response

__all__ = [
    "HalfChain",
    "Reflection",
    "half_chain",
    "reflection",
    "semi_infinite_response",
]
