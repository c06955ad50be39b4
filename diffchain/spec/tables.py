"""The tables of a spec and their keys. docs/specs.md describes each."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, TypeAlias

import numpy as np
from jaxtyping import Float
from pydantic import BaseModel, ConfigDict, PlainValidator, create_model

from diffchain.particles.multipoles import MAX_LMAX
from diffchain.spec import values as read
from diffchain.spec.goals import GOALS, Goal
from diffchain.spec.keys import (
    NonNegative,
    Photon,
    Photons,
    Positive,
    Range,
    Real,
    Size,
    Spectral,
    choice,
    count,
    each,
    interval,
    positive,
    size,
    text,
)
from diffchain.spec.shapes import SHAPES
from diffchain.spec.values import Reader, Value

# A class that is made at run time, or one of its fields. Mypy cannot look into either.
Generated: TypeAlias = Any

FORMAT_VERSION = 1
AUTO = "auto"
ORDER_KEYS = ("lmax", "lmax_tolerance", "refinement")
DISPERSION_AXES = ("wavelength", "kd", "period", "inv_alpha")
STEP_FINDERS = ("auto", "lbfgs", "gauss_newton")
OPTIMIZERS = (*STEP_FINDERS, "adam", "adabelief", "nadam", "rmsprop", "sgd", "yogi")
MAX_BAND_POINTS = 10**6
SIZES = {key: size for shape in SHAPES.values() for key in shape.sizes}
_READERS = {key: reader for shape in SHAPES.values() for key, reader in shape.readers.items()}
_SITE = {key: reader for shape in SHAPES.values() for key, reader in shape.site_readers().items()}


def _goal(maximize: bool) -> PlainValidator:
    return choice(*(name for name, goal in GOALS.items() if goal.maximize == maximize))


def _order(value: object) -> int | str:
    if isinstance(value, str) and read.keyword(value) == AUTO:
        return AUTO
    try:
        return read.whole_number(1, MAX_LMAX)(value)
    except ValueError:
        raise ValueError(
            f'the highest degree of the multipoles is "auto" or a whole number from 1 to the '
            f"limit of {MAX_LMAX}, not {read.shown(value)}."
        ) from None


def _phases(value: object) -> Value:
    reader = (
        read.interval(read.real_number) if isinstance(value, list | tuple) else read.real_number
    )
    return reader(value)


def _share(value: object) -> float:
    if not 0 <= (share := read.real_number(value)) <= 1:
        raise ValueError(f"a share of the power, from 0 to 1, is needed, not {read.shown(value)}.")
    return share


def _substrate_index(value: object) -> complex:
    if value == math.inf or (isinstance(value, str) and read.keyword(value) in ("inf", "mirror")):
        return math.inf
    index = read.complex_number(value)
    if index.real < 0 or index.imag < 0 or not index:
        raise ValueError(
            f"n + ik with n > 0 and a loss k >= 0 is needed, or inf for a mirror, not "
            f"{read.shown(value)}."
        )
    return index


def _point(value: object) -> Value:
    point = read.one_or_more(read.coordinate)(value)
    if np.shape(point) != (3,):
        raise ValueError(
            f'[x, y, z] is needed, as in ["250 nm", "0 nm", "225 nm"], not {read.shown(value)}.'
        )
    return point


def _moment(value: object) -> Value:
    if isinstance(value, str):
        return tuple(np.eye(3)["xyz".index(read.choice(*"xyz")(value))].tolist())
    moment = read.one_or_more(read.complex_number)(value)
    if np.shape(moment) not in ((3,), (6,)) or not any(moment):
        raise ValueError(
            '"x", "y" or "z" is needed, or [p_x, p_y, p_z], or those and [m_x, m_y, m_z] as six '
            f"numbers, and not all zero. It is {read.shown(value)}."
        )
    return moment


class Table(BaseModel):
    """A table that refuses unknown keys and cannot be changed."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    def given(self) -> dict[str, Value]:
        """The keys that have a value."""
        return {key: value for key, value in self if value is not None}


def _with_keys(readers: Mapping[str, Reader]) -> type[Table]:
    """A table with an optional key for each reader, for a subclass to add its own to."""
    fields: dict[str, Generated] = {
        key: (Annotated[Value, PlainValidator(how)], None) for key, how in readers.items()
    }
    return create_model("Keys", __base__=Table, **fields)


_Particle: Generated = _with_keys(SIZES | _READERS)
_Sites: Generated = _with_keys({key: read.one_or_more(reader, 2) for key, reader in _SITE.items()})


class ChainTable(Table):
    wavelength: Size = None
    frequency: Photon = None
    energy: Photon = None
    period: Size = None
    kd: Positive = None
    host_index: Positive = None
    polarization: Annotated[str, choice("x", "y", "z")] = "x"
    m: Annotated[int | None, count(-MAX_LMAX, MAX_LMAX)] = None


class ParticleTable(_Particle):
    shape: Annotated[str | None, choice(*SHAPES)] = None
    lmax: Annotated[int | str | None, PlainValidator(_order)] = None
    lmax_tolerance: Positive = None


class SubstrateTable(Table):
    refractive_index: Annotated[Value, PlainValidator(_substrate_index)] = None
    material: Annotated[str | None, PlainValidator(text)] = None
    columns: Annotated[Value, each(text)] = None
    wavelength_unit: Annotated[str | None, PlainValidator(text)] = None
    gap: Annotated[float, PlainValidator(read.positive(read.coordinate, or_zero=True))] = 0.0


class CellTable(_Sites):
    positions: Annotated[Value, each(read.coordinate, 2)]


class EndTable(_Sites):
    sites: Annotated[int, count(1, 200)]
    positions: Annotated[Value, each(read.coordinate, 3)] = None
    gap: Annotated[Value, each(read.positive(read.quantity))] = None


class SourceTable(Table):
    site: Annotated[int | None, count(0, 10**7)] = None
    electric: Annotated[Value, each(read.complex_number)] = None
    magnetic: Annotated[Value, each(read.complex_number)] = None
    plane_wave_degrees: Real = None


class BeamTable(Table):
    waist: Annotated[float, PlainValidator(read.positive(read.coordinate))]
    focus: Annotated[float, PlainValidator(read.coordinate)] = 0.0
    offset: Annotated[float | None, PlainValidator(read.coordinate)] = None


class EmitterTable(Table):
    position: Annotated[Value, PlainValidator(_point)]
    moment: Annotated[Value, PlainValidator(_moment)]


class DesignTable(Table):
    minimize: Annotated[str | None, _goal(maximize=False)] = None
    maximize: Annotated[str | None, _goal(maximize=True)] = None
    vary: dict[str, Annotated[Value, interval(read.quantity)]]
    statistic: Annotated[str, choice("worst", "mean")] = "worst"
    beam_degrees: Real = None
    optimizer: Annotated[str, choice(*OPTIMIZERS)] = "auto"
    learning_rate: Positive = None
    max_steps: Annotated[int, count(0, 10**6)] = 500
    target: Real = None
    starts: Annotated[int, count(1, 256)] = 1
    finalists: Annotated[int, count(1, 256)] = 4
    seed: Annotated[int, count(0, 2**32 - 1)] = 0
    max_width: Positive = None
    max_loss: NonNegative = None
    min_gap: Annotated[
        float | None, PlainValidator(read.positive(read.coordinate, or_zero=True))
    ] = None

    @property
    def goal(self) -> type[Goal]:
        return GOALS[str(self.minimize or self.maximize)]


class BandTable(Table):
    wavelength: Annotated[Range, interval(size)] = None
    frequency: Photons = None
    energy: Photons = None
    kd: Annotated[Range, interval(positive)] = None
    points: Annotated[int, count(2, MAX_BAND_POINTS)] = 7


class ErrorsTable(Table):
    sigma: dict[str, Annotated[Value, PlainValidator(read.positive(read.quantity))]]
    samples: Annotated[int, count(1, 4096)] = 32
    use: Annotated[str, choice("report", "design")] = "report"


class MapTable(Table):
    inv_alpha: Annotated[Range, interval(read.real_number)] = None
    delta: Annotated[Range, interval(read.real_number)] = None
    points: Annotated[int, count(2, 1000)] = 31


class DispersionTable(Table):
    wavelength: Annotated[Range, interval(size)] = None
    frequency: Photons = None
    energy: Photons = None
    kd: Annotated[Range, interval(positive)] = None
    period: Annotated[Range, interval(size)] = None
    inv_alpha: Annotated[Range, interval(read.real_number)] = None
    beta_d: Annotated[tuple[float, float], interval(read.real_number)] = (-math.pi, math.pi)
    points: Annotated[int, count(2, 10**6)] = 400
    beta_d_points: Annotated[int, count(2, 10**6)] = 600


class ResponseTable(Table):
    geometry: Annotated[str, choice("finite", "semi_infinite", "infinite")] = "finite"
    sites: Annotated[int, count(1, 10**7)] = 200


class ResonancesTable(Table):
    wavelength: Annotated[Range, interval(size)] = None
    frequency: Photons = None
    energy: Photons = None
    min_quality: Annotated[float, PlainValidator(positive)] = 5.0
    centre: Spectral = None
    radius: Spectral = None
    sites: Annotated[int | None, count(1, 2000)] = None
    ends: Annotated[str, choice("one", "both")] = "one"
    beta_d: Annotated[float | Range, PlainValidator(_phases)] = None
    points: Annotated[int, count(2, 1000)] = 25
    follow: Spectral = None

    @property
    def phases(self) -> Float[np.ndarray, " points"]:
        """The βd of an infinite chain. It is searched at the first, and followed along the rest."""
        if isinstance(self.beta_d, tuple):
            return np.linspace(*self.beta_d, self.points)
        return np.array([] if self.beta_d is None else [self.beta_d], float)


class RightTable(_Sites):
    period: Size = None
    positions: Annotated[Value, each(read.coordinate, 2)] = None


class MiddleTable(_Sites):
    sites: Annotated[int, count(0, 200)]
    gap: Annotated[Value, each(size)] = None


class JunctionTable(Table):
    max_width: Positive = None


class TargetTable(Table):
    transmission: Annotated[Value, each(_share)] = None
    filter: Annotated[str | None, choice("band_pass", "notch")] = None
    centre: Spectral = None
    width: Spectral = None
    peak: Annotated[float | None, PlainValidator(read.positive(_share))] = None


class Tables(Table):
    format_version: Annotated[int, count(FORMAT_VERSION, FORMAT_VERSION)] = FORMAT_VERSION
    title: Annotated[str, PlainValidator(str)] = ""
    chain: ChainTable
    particle: ParticleTable
    substrate: SubstrateTable | None = None
    cell: CellTable | None = None
    end: EndTable | None = None
    source: SourceTable = SourceTable()
    beam: BeamTable | None = None
    emitter: EmitterTable | None = None
    design: DesignTable | None = None
    band: BandTable | None = None
    errors: ErrorsTable | None = None
    map: MapTable | None = None
    dispersion: DispersionTable = DispersionTable()
    response: ResponseTable = ResponseTable()
    right: RightTable | None = None
    middle: MiddleTable | None = None
    junction: JunctionTable | None = None
    target: TargetTable | None = None
    resonances: ResonancesTable | None = None
