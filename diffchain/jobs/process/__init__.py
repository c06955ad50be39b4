"""A command's process: JAX's settings, and several hosts."""
