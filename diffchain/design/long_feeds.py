"""What a beam or an emitter launches, fitted on a long finite chain whose every site it lights."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from diffchain._base.types import Moment, Point, RealList, RealNumber
from diffchain.coupling.block import WHOLE, Block
from diffchain.coupling.block_choice import Polarization
from diffchain.coupling.cell import AnyParticle, count_of, one_by_one
from diffchain.coupling.chain import Chain
from diffchain.coupling.geometry import heights
from diffchain.design.long_chain import (
    LongChainFit,
    fade,
    launched_waves,
    open_chain,
    plan_side,
    respond,
)
from diffchain.design.wave_fit import Dipoles
from diffchain.design.with_end import changed_sites, with_end
from diffchain.fields import dipole_source, near_field
from diffchain.fields.beam import beam_for, modes_for
from diffchain.fields.beam_field import beam_terms
from diffchain.fields.infinite_emitter import ALONE, separate_blocks
from diffchain.infinite.absorption import loss_if_any
from diffchain.modes.guided import guided_modes
from diffchain.semi_infinite.half import HalfChain, periodic
from diffchain.semi_infinite.termination import free_sites

Origins = Float[np.ndarray, " sites"]

# A mode can be fitted once it drifts from free light by so many radians along the chain.
_DRIFT = 60
# The sites on each side of an emitter that are left out of the fit.
_NEAR_AN_EMITTER = 4


def long_chain_beam(
    chain: Chain | HalfChain,
    waist: RealNumber,
    focus: RealNumber | Point,
    *,
    end: AnyParticle | None,
    gaps: RealList | None,
    polarization: Polarization,
    max_width: float,
) -> LongChainFit:
    """The share of a beam that bound modes carry past the end: a check of `beam_coupling`."""
    chain, block, modes = open_chain(chain, modes_for(periodic(chain), polarization), None)
    beam = beam_for(chain, block, polarization, waist, focus)
    plan = plan_side(chain, block, modes, changed_sites(end, gaps), max_width)

    def drive(origins: Origins) -> Complex[np.ndarray, "sites n"]:
        sites = with_end(chain, end, len(origins)).particle
        places = one_by_one(sites, jnp.asarray(origins), len(origins))[1]
        assert places is not None
        across = places.at[:, 2].set(0) if places.ndim == 2 else jnp.zeros(1)
        weights, rings = beam_terms(beam, block, across, np.asarray(heights(places)))
        return np.einsum("rp,rpn->pn", weights, rings).reshape(len(origins), -1)

    found = launched_waves(chain, block, plan, drive, end, gaps)
    past, loss = free_sites(chain.particle, end, gaps), loss_if_any(chain, block)
    alone = (found._replace(amplitudes=found.amplitudes * one) for one in np.eye(len(plan.bound)))
    return found.fit(np.sum([each.power(past, 0, loss) for each in alone], axis=0))


def long_chain_emitter(
    chain: Chain,
    location: Point,
    moment: Moment,
    *,
    backward: bool,
    polarization: Polarization,
    max_width: float,
) -> LongChainFit:
    """The share of an emitter's power that is guided to +z, and to −z too if `backward`.

    It checks `purcell_factor`. The result has the dipoles of the named `polarization`.
    """
    named, count = open_chain(chain, polarization, None)[1], count_of(chain.particle)
    sites = plan_side(chain, named, None, 0, max_width).sites
    origins, whole = np.arange(-sites, sites, dtype=float), Block(WHOLE, named.lmax)
    place, unit = np.array(location, float), np.asarray(moment) / np.linalg.norm(np.asarray(moment))
    own = np.asarray(heights(jnp.asarray(one_by_one(chain.particle, jnp.zeros(1), 1)[1])))
    place[2] -= np.round(place[2] - own[0])
    drive, height = np.asarray(dipole_source(chain, origins, place, unit)), place[2] - own.mean()
    # Here the wavelengths of a mode's width stand for its distance from the light line.
    widest = math.sqrt(float(chain.kd) * sites / (2 * _DRIFT)) / math.tau

    guided, dipoles, unsure, kept = np.zeros(2), np.zeros((2, *drive.shape), complex), 0.0, sites
    for block, parts in separate_blocks(chain.particle):
        modes = guided_modes(chain, polarization=block)
        offsets = abs(np.asarray(modes.light_line_offset))[np.asarray(modes.found)]
        # A mode too wide to fit takes a share of about its offset.
        unsure += offsets[offsets * sites < _DRIFT].sum() / 2
        for part in parts:
            lit = drive @ part.T
            if not (offsets * sites > 1.1 * _DRIFT).any():
                dipoles += respond(chain, None, None, lit[None], block, False) @ part.conj()
                continue
            plan = plan_side(chain, block, modes, 0, widest, sites, _NEAR_AN_EMITTER)
            found = launched_waves(chain, block, plan, functools.partial(_given, lit), endless=True)
            loss = loss_if_any(chain, block)
            guided += found.power(height + 1, 0, loss) + backward * found.power(-height, 1, loss)
            dipoles += found.dipoles @ part.conj()
            kept = min(kept, found.last)

    def delivered(each: Dipoles, reach: int) -> float:
        window = np.pad(fade(reach), (0, sites - reach))
        faded = each * np.append(window[::-1], window)[:, None]
        echo = near_field(chain, faded, place, positions=origins)
        return ALONE + np.vdot(unit, np.append(echo.electric, echo.magnetic)).imag

    totals = np.array([delivered(dipoles[0], kept), delivered(dipoles[1], 3 * kept // 4)])
    shares, shown = guided / totals, slice(sites - kept, sites + kept)
    error = abs(shares[0] - shares[1]) + unsure * ALONE / totals[0]
    each = jnp.asarray(dipoles[0, shown].reshape(2 * kept, count, -1))
    own_waves = np.asarray(whole.converted(each, named)).reshape(1, 2 * kept, -1)
    return LongChainFit(shares[0], float(error), own_waves, origins[shown], 2 * sites)


def _given(drive: Complex[np.ndarray, "sites n"], _: Origins) -> Complex[np.ndarray, "sites n"]:
    return drive
