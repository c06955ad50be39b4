"""The sentences of a summary on a beam or an emitter."""

import math
from collections.abc import Iterator

from diffchain._base.aliases import JsonObject
from diffchain.jobs.feeds import SHARES
from diffchain.spec.units import Units


def describe(summary: JsonObject, chain: str, order: str = "") -> Iterator[str]:
    """The lines on whichever of the two a run has. `chain` names it, and `order` its lmax."""
    units = Units.of_summary(summary)
    if found := summary.get("coupling"):
        peak, lowest = (f"{_share(found[k])} {_at(units, found, k)}" for k in ("peak", "lowest"))
        line = f"Of the beam, {chain} guides {peak}."
        if found["points"] > 1:
            line = f"{_over(units, found)}, {chain} guides a share of the beam "
            line += f"between {lowest} and {peak}."
        yield line
    if found := summary.get("emission"):
        yield from _emission(units, found, chain, order)
    if (plain := summary.get("plain_end_coupling")) is not None:
        yield f"Of the same beam, {order}the plain end takes {plain:.4g}."
    if found := summary.get("alignment"):
        yield from _alignment(units, found, order)


def _share(row: JsonObject) -> str:
    share = row["coupling"]
    return f"{share:.4g}" + (f" ({10 * math.log10(share):.2f} dB)" if share > 0 else "")


def _at(units: Units, found: JsonObject, row: str) -> str:
    return units.at(found["axis"], found[row][found["axis"]])


def _over(units: Units, found: JsonObject) -> str:
    span = units.span(found["axis"], found["range"])
    return f"On {found['points']:,} points {'of kd ' * (found['axis'] == 'kd')}{span}"


def _emission(units: Units, found: JsonObject, chain: str, order: str) -> Iterator[str]:
    factor, where = f"{found['peak']['purcell_factor']:.6g}", _at(units, found, "peak")
    if found["points"] == 1:
        yield f"Beside {chain}, {order}the emitter's Purcell factor is {factor} {where}."
    else:
        subject = f"{_over(units, found)}, the Purcell factor beside {chain}"
        yield f"{subject} is highest {where}: {factor}."
    yield f"Of that power: {_shares(found['peak'])}."
    best = found.get("most_guided")
    if best is None and "guided_forward" not in found["peak"]:
        yield "A finite chain's modes radiate from its ends, so it has no guided share."
    elif best and not best["guided_forward"] + best["guided_backward"]:
        yield "Nothing is guided" + " on any of these points" * (found["points"] > 1) + "."
    elif best and best != found["peak"]:
        yield (
            f"The guided share is highest {_at(units, found, 'most_guided')}, where the Purcell "
            f"factor is {best['purcell_factor']:.6g}: {_shares(best)}."
        )


def _shares(row: JsonObject) -> str:
    fates = dict(SHARES)
    if "into_substrate" in row:
        row = row | {"radiated": row["radiated"] - row["into_substrate"]}
        fates |= {"radiated": "radiated into the host", "into_substrate": "sent into the substrate"}
    shown = (name for name in fates if abs(row.get(name, 0)) > 1e-9)
    return ", ".join(f"{100 * row[name]:.4g}% {fates[name]}" for name in shown)


def _alignment(units: Units, found: JsonObject, order: str) -> Iterator[str]:
    def length(value: float) -> str:
        return f"{value:+.3g} periods" if found["axis"] == "kd" else _signed(units, value)

    if not found["coupling"]:
        return
    yield (
        f"The coupling of {found['coupling']:.4g} {units.at(found['axis'], found['place'])}"
        f"{order and ', ' + order.rstrip()} falls by 1 dB once the focus moves"
    )
    for axis in "xyz":
        shifts, reach = found[axis]["shifts"], found[axis]["reach"]
        each = (
            length(shift) if shift is not None else f"beyond {length(way * reach)}"
            for shift, way in zip(shifts, (-1, 1), strict=True)
        )
        yield f"  along {axis}: {' or '.join(each)}"


def _signed(units: Units, length: float) -> str:
    """A length to three digits, with its sign and no exponent."""
    return f"{float(f'{units.length.from_nm(length):.3g}'):+,.12g} {units.length.name}"
