"""The response of a finite chain or cluster."""

from diffchain.finite.response import FiniteResponse, finite_response

__all__ = ["FiniteResponse", "finite_response"]
