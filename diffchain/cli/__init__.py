"""The command line: argument parsing and printing only."""

from diffchain._base.interrupt import take_over


def main() -> None:
    """Run the `diffchain` command, which answers Ctrl-C from before its slow imports."""
    take_over()
    from diffchain.cli.commands import run

    run()
