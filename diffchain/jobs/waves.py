"""The words for the waves that a run solves for, and for those that it leaves out.

Each takes the `waves_of` a block, or a summary with those keys. A run on all waves gets no words.
"""

from collections.abc import Mapping

from diffchain.coupling.block import Block, MirrorBlock

Options = Mapping[str, object]

# The dipoles of a standing body's mode, by its parities in x and y.
DIPOLES = {(-1, 1): "p_x and m_y", (1, -1): "p_y and m_x", (1, 1): "p_z", (-1, -1): "m_z"}
DIPOLES |= {(0, 1): "p_x, m_y and p_z", (0, -1): "p_y, m_x and m_z"}


def waves_of(block: Block) -> dict[str, object]:
    """The summary's entries that name a block."""
    return block.options | ({"standing": True} if isinstance(block, MirrorBlock) else {})


def waves_name(options: Options, before: str = " of ") -> str:
    """The name of the waves after the words `before`, such as ' of polarization "x"'."""
    name, m = options.get("polarization"), options.get("m")
    if m is not None and options.get("standing"):
        return f'{before}polarization "{name}" with {"odd" if m else "even"} orders m'
    if m is not None:
        return f"{before}order m = {m}"
    return f'{before}polarization "{name}"' if name else ""


def other_waves(options: Options, verb: str = "be guided") -> str:
    """A sentence, after a space, that points to waves which every chain has."""
    name, m = options.get("polarization"), options.get("m")
    if options.get("standing"):
        step = f'polarization = "{"y" if name == "x" else "x"}"'
        step += "" if m is None else f", or m = {int(m == 0)},"
    elif m is not None:
        step = f"m = {int(m == 0)}"
    elif name:
        step = 'polarization = "x" (|m| = 1)' if name == "z" else 'polarization = "z" (m = 0)'
    else:
        return ""
    return f" Other polarizations and orders m may {verb}: try {step} under [chain]."
