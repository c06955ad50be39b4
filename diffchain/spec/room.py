"""The rule that a spec's particles do not overlap."""

import numpy as np

from diffchain.spec.keys import SpecError, Values, need
from diffchain.spec.parameters import PARTS, shape_of, units_of
from diffchain.spec.tables import Tables


def check_room(tables: Tables, lowest: Values, highest: Values, where: str) -> None:
    """Refuse particles that overlap, or a core that outgrows its shell, between these values."""
    shape, length = shape_of(tables), units_of(tables).length.format
    prefixes = {"particle": ""} | {part: f"{part}_" for part in PARTS}
    for table, prefix in prefixes.items():
        for inner, outer in shape.nested:
            need(
                prefix + inner not in highest
                or np.all(highest[prefix + inner] <= lowest[prefix + outer]),
                f"`{table}.{inner}` exceeds `{table}.{outer}`{where}.",
            )
    if (key := shape.half_length) is None:
        return
    overlap = f"can overlap{where}" if where else "overlap"
    for table, chain, whose in (
        ("particle", "chain", "the"),
        ("right", "right", "the right chain's"),
    ):
        size, period = (prefixes[table] + name for name in (key, "period"))
        if period in lowest and highest[size] > lowest[period] / 2:
            raise SpecError(
                f"{whose} particles {overlap}: `{table}.{key}` of {length(highest[size])} is more "
                f"than half of `{chain}.period`, {length(lowest[period])}."
            )
    for table, row in ("end", ["end_", ""]), ("middle", ["", "middle_", "right_"]):
        if (gaps := lowest.get(f"{table}_gap")) is None:
            continue
        halves = np.hstack([highest[prefix + key] for prefix in row]) / 2
        for i in np.flatnonzero(halves[:-1] + halves[1:] > gaps / 2):
            raise SpecError(
                f"sites {i} and {i + 1} {overlap}: `{table}.gap` is from centre to centre, and gap "
                f"{i}, {length(gaps[i])}, is less than the sum of their radii (`{table}.{key}`), "
                f"{length(2 * float(halves[i] + halves[i + 1]))}."
            )
