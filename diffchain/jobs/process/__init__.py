"""A command's process: JAX's settings, kept programs, and several hosts."""
