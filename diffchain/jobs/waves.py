"""The words for the waves that a run solves for, and for those that it leaves out.

Each takes a block's `options`, or a summary with the same keys. A run on all waves gets no words.
"""

from collections.abc import Mapping

Options = Mapping[str, object]


def waves_name(options: Options, before: str = " of ") -> str:
    """The name of the waves after the words `before`, such as ' of polarization "x"'."""
    if options.get("m") is not None:
        return f"{before}order m = {options['m']}"
    return f'{before}polarization "{name}"' if (name := options.get("polarization")) else ""


def other_waves(options: Options, verb: str = "be guided") -> str:
    """A sentence, after a space, that points to waves which every chain has."""
    if (m := options.get("m")) is not None:
        step = f"m = {int(m == 0)}"
    elif name := options.get("polarization"):
        step = 'polarization = "x" (|m| = 1)' if name == "z" else 'polarization = "z" (m = 0)'
    else:
        return ""
    return f" Other polarizations and orders m may {verb}: try {step} under [chain]."
