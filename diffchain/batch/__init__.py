"""The one way to run a function at many points: in chunks that fit, on all devices."""

from diffchain.batch.rows import count_rows, stack, take
from diffchain.batch.solves import Runner, running, solve_each

__all__ = ["Runner", "count_rows", "running", "solve_each", "stack", "take"]
