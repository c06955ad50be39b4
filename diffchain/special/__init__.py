"""Polylogarithms and Clausen functions."""

from diffchain.special.polylogarithm import polylog

__all__ = ["polylog"]
