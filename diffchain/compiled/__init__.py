"""JAX's settings for a script or a command, and the compiled code that is kept between runs."""

from diffchain.compiled.settings import setup

__all__ = ["setup"]
