"""The command line: argument parsing and printing only."""

from diffchain.cli.commands import main

__all__ = ["main"]
