"""The types of a spec's keys, and the error that names a key at fault."""

from collections.abc import Collection
from typing import Annotated, Any

from pydantic import PlainValidator

from diffchain.spec import values as read
from diffchain.spec.values import Reader

# A spec's numbers by their flat names, such as "end_radius". They are arrays, and may be traced.
Values = dict[str, Any]
# The tables of what may feed a chain. Their parameters begin with these names.
FEEDS = ("source", "beam", "emitter")
EMITTER_PLACE, EMITTER_MOMENT = ("emitter_x", "emitter_y", "emitter_z"), "emitter_moment"
SUBSTRATE_INDEX, SUBSTRATE_GAP = "substrate_refractive_index", "substrate_gap"


class SpecError(ValueError):
    """A spec is wrong. The message names the key."""


def need(holds: object, message: str) -> None:
    """Raise `SpecError` with the message, unless the condition holds."""
    if not holds:
        raise SpecError(message)


def one_of(place: str, given: Collection[str], *keys: str, needed: bool = True) -> str | None:
    """The one of these keys that the table `place` gives. Two are an error."""
    found = [key for key in keys if key in given]
    need(len(found) < 2, f"give only one of {' and '.join(f'`{place}.{key}`' for key in found)}.")
    need(found or not needed, f"give {' or '.join(f'`{place}.{key}`' for key in keys)}.")
    return found[0] if found else None


def count(lowest: int, highest: int) -> PlainValidator:
    return PlainValidator(read.whole_number(lowest, highest))


def choice(*choices: str) -> PlainValidator:
    return PlainValidator(read.choice(*choices))


def interval(reader: Reader) -> PlainValidator:
    return PlainValidator(read.interval(reader))


def each(reader: Reader, depth: int = 1) -> PlainValidator:
    return PlainValidator(read.one_or_more(reader, depth))


def text(value: object) -> str:
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise ValueError(f"a text in quotes is needed, not {read.shown(value)}.")
    return value.strip()


size, positive = read.positive(read.length), read.positive(read.real_number)
non_negative = read.positive(read.real_number, or_zero=True)
Size = Annotated[float | None, PlainValidator(size)]
Real = Annotated[float | None, PlainValidator(read.real_number)]
Positive = Annotated[float | None, PlainValidator(positive)]
NonNegative = Annotated[float | None, PlainValidator(non_negative)]
Range = tuple[float, float] | None
# A `frequency` or an `energy` beside a `wavelength` is moved there once the spec is read.
Photon = Annotated[float | None, PlainValidator(read.photon)]
Photons = Annotated[Range, interval(read.photon)]
Spectral = Annotated[float | None, PlainValidator(read.positive(read.spectral))]
