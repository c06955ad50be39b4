"""The goals that a design can minimize or maximize. Each is one subclass of `Goal`."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

from diffchain.batch import solve_each
from diffchain.coupling.chain import Chain
from diffchain.design import Merit, objectives, squared_error, transmitted_power
from diffchain.design.long_chain import (
    LongChainFit,
    long_chain_junction,
    long_chain_reflection,
    long_chain_source,
)
from diffchain.design.long_feeds import long_chain_beam, long_chain_emitter
from diffchain.semi_infinite import HalfChain, open_junction
from diffchain.semi_infinite.junctions import OpenJunction
from diffchain.spec.keys import Values

if TYPE_CHECKING:
    from diffchain.spec.model import Model

# The keywords of the functions in `design`: the guards, and a beam's `polar`.
Options = Mapping[str, Any]
# What is solved once for a row of cases, since no variable changes it.
Fixed = HalfChain | tuple[HalfChain, HalfChain] | OpenJunction | None
# From rows of chains, and the direction in which they run, to their half chains.
Factorize = Callable[[Chain, int], HalfChain]

GOALS: dict[str, type["Goal"]] = {}


@dataclasses.dataclass(frozen=True)
class Goal:
    """A figure of merit of a device. A subclass with a `name` is registered.

    `site` is where a source begins, for a goal whose `feed` is one.
    """

    name: ClassVar[str]
    device: ClassVar[str]
    # Its name on an axis, and in a sentence if that differs.
    caption: ClassVar[str]
    long_caption: ClassVar[str] = ""
    maximize: ClassVar[bool] = False
    digits: ClassVar[int] = 4
    # The table of what feeds it in place of a mode, whether it is read in the far field, and
    # whether its chain has no end.
    feed: ClassVar[str | None] = None
    beam: ClassVar[bool] = False
    endless: ClassVar[bool] = False
    # Whether it is over the power of an incident mode, which loss makes uncertain.
    per_incident_mode: ClassVar[bool] = False

    site: int = 0

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            GOALS[cls.name] = cls

    def chains(self, model: "Model", values: Values) -> tuple[Chain, ...]:
        """The periodic chains of one case."""
        return (model.chain(values),)

    def fixed(
        self, model: "Model", rows: Values, varied: Collection[str], factorize: Factorize
    ) -> Fixed:
        """Each row's solved parts, which `merit` reuses while the `varied` names change."""
        return None

    def merit(self, model: "Model", values: Values, fixed: Fixed, options: Options) -> Merit:
        """The figure of one case. `fixed` is None if nothing could be reused."""
        raise NotImplementedError(f'"{self.name}" has no merit of one case.')

    def long_fit(self, model: "Model", values: Values, fixed: Fixed, width: float) -> LongChainFit:
        """The same case on a long finite chain, with the modes up to this `width` fitted."""
        raise NotImplementedError(f'"{self.name}" has no check on a long chain.')


class OfAnEnd(Goal):
    """A goal of the half chain that a guided mode feeds."""

    device = "end"

    def fixed(
        self, model: "Model", rows: Values, varied: Collection[str], factorize: Factorize
    ) -> Fixed:
        return None if self.endless else factorize(model.chains(rows), 1)

    def long_fit(self, model: "Model", values: Values, fixed: Fixed, width: float) -> LongChainFit:
        chain = _chain(model, values, fixed)
        return long_chain_reflection(chain, **model.ending(values), max_width=width)


def _chain(model: "Model", values: Values, fixed: Fixed) -> Chain | HalfChain:
    return fixed if isinstance(fixed, HalfChain) else model.chain(values)


class ReflectedPower(OfAnEnd):
    name, caption = "reflection", "reflected power"
    per_incident_mode = True

    def merit(self, model: "Model", values: Values, fixed: Fixed, options: Options) -> Merit:
        chain = _chain(model, values, fixed)
        return objectives.reflected_power(chain, **model.ending(values), **options, residuals=True)


class ReturnedPower(OfAnEnd):
    name, caption = "returned_power", "returned fraction"
    feed = "source"

    def merit(self, model: "Model", values: Values, fixed: Fixed, options: Options) -> Merit:
        given = _chain(model, values, fixed), model.drive(values, self.site)
        return objectives.returned_power(*given, **model.ending(values), **options, residuals=True)

    def long_fit(self, model: "Model", values: Values, fixed: Fixed, width: float) -> LongChainFit:
        given = _chain(model, values, fixed), model.drive(values, self.site)
        return long_chain_source(*given, **model.ending(values), max_width=width)


class Directivity(OfAnEnd):
    name = caption = "directivity"
    maximize = beam = True

    def merit(self, model: "Model", values: Values, fixed: Fixed, options: Options) -> Merit:
        chain, realized = _chain(model, values, fixed), self.per_incident_mode
        return objectives.end_directivity(
            chain, **model.ending(values), **options, realized=realized
        )


class RealizedGain(Directivity):
    name, caption = "realized_gain", "realized gain"
    per_incident_mode = True


class LaunchEfficiency(OfAnEnd):
    name, caption, digits = "launch_efficiency", "launch efficiency", 6
    feed = "source"
    maximize = endless = True

    def merit(self, model: "Model", values: Values, fixed: Fixed, options: Options) -> Merit:
        chain, drive = model.chain(values), model.drive(values, 0)
        return objectives.launch_efficiency(chain, drive, polarization=model.block, **options)

    def long_fit(self, model: "Model", values: Values, fixed: Fixed, width: float) -> LongChainFit:
        chain, drive = model.chain(values), model.drive(values, 0)
        return long_chain_source(
            chain, drive, endless=True, max_width=width, polarization=model.block
        )


class Coupling(OfAnEnd):
    name = caption = "coupling"
    device, feed, maximize = "coupler", "beam", True

    def merit(self, model: "Model", values: Values, fixed: Fixed, options: Options) -> Merit:
        return objectives.coupled_power(
            _chain(model, values, fixed), **model.beam(values), **options
        )

    def long_fit(self, model: "Model", values: Values, fixed: Fixed, width: float) -> LongChainFit:
        return long_chain_beam(_chain(model, values, fixed), **model.beam(values), max_width=width)


class GuidedShare(OfAnEnd):
    """The share of an emitter's power that is guided to +z and, if `backward`, to −z."""

    name, caption = "guided_share", "guided share"
    device = feed = "emitter"
    maximize = endless = backward = True

    def merit(self, model: "Model", values: Values, fixed: Fixed, options: Options) -> Merit:
        given = model.chain(values), *model.emitter(values)
        return objectives.guided_share(
            *given, backward=self.backward, polarization=model.block, **options
        )

    def long_fit(self, model: "Model", values: Values, fixed: Fixed, width: float) -> LongChainFit:
        given = model.chain(values), *model.emitter(values)
        return long_chain_emitter(
            *given, backward=self.backward, polarization=model.block, max_width=width
        )


class ForwardShare(GuidedShare):
    name, caption, backward = "forward_share", "share guided to +z", False


class Transmission(Goal):
    name = caption = "transmission"
    device, digits, maximize = "junction", 6, True

    def chains(self, model: "Model", values: Values) -> tuple[Chain, ...]:
        return model.sides(values)

    def fixed(
        self, model: "Model", rows: Values, varied: Collection[str], factorize: Factorize
    ) -> Fixed:
        left, right = map(factorize, solve_each(type(model).sides, (model,), rows), (-1, 1))
        if "middle_gap" in varied:
            return left, right
        return solve_each(_opened, (model,), (left, right, rows))

    def merit(self, model: "Model", values: Values, fixed: Fixed, options: Options) -> Merit:
        middle = model.middle(values)
        if isinstance(fixed, OpenJunction):
            return transmitted_power(fixed, middle=middle, **options)
        left, right = fixed if isinstance(fixed, tuple) else model.sides(values)
        gaps = model.middle_gaps(values)
        return transmitted_power(
            left, right, middle, gaps=gaps, polarization=model.block, **options
        )

    def long_fit(self, model: "Model", values: Values, fixed: Fixed, width: float) -> LongChainFit:
        middle, gaps = model.middle(values), model.middle_gaps(values)
        return long_chain_junction(*model.sides(values), middle, gaps, width, model.block)


def _opened(model: "Model", row: tuple[HalfChain, HalfChain, Values]) -> OpenJunction:
    left, right, values = row
    return open_junction(left, right, model.middle_gaps(values))


class SpectrumError(Transmission):
    """The squared miss of `values["target"]`, a share of what the `arriving` modes bring."""

    name, caption = "spectrum_error", "spectrum error"
    long_caption = "squared error of the transmission"
    digits, maximize = 4, False

    def merit(self, model: "Model", values: Values, fixed: Fixed, options: Options) -> Merit:
        guards = dict(options)
        target = guards.pop("arriving") * values["target"]
        return squared_error(super().merit(model, values, fixed, guards), target)


class QualityFactor(Goal):
    """A resonance's Q. It is followed from the start, so the cavity itself gives its merit."""

    name, caption, digits = "quality_factor", "quality factor", 6
    device, maximize = "cavity", True
